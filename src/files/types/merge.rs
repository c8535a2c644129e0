//! One schema for files that give a column types of one kind.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::binary::comparison_coercion;

/// Every column is nullable, since a file may lack it.
pub fn merged<'a>(schemas: impl IntoIterator<Item = &'a Schema>) -> Result<Schema> {
    let mut fields: Vec<Field> = vec![];
    for field in schemas.into_iter().flat_map(Schema::fields) {
        let Some(known) = fields.iter_mut().find(|known| known.name() == field.name()) else {
            fields.push(Field::clone(field).with_nullable(true));
            continue;
        };
        // Arrow joins the fields of structs.
        let mut joined = known.clone();
        if joined.try_merge(field).is_ok() {
            *known = joined;
            continue;
        }
        let (name, one, other) = (field.name(), known.data_type(), field.data_type());
        let common = wider(one, other).ok_or_else(|| {
            exec_datafusion_err!("{name} is {one} in one file and {other} in another")
        })?;
        known.set_data_type(common);
    }
    Ok(Schema::new(fields))
}

/// A type that holds the values of both.
fn wider(one: &DataType, other: &DataType) -> Option<DataType> {
    use DataType::*;
    let kinds: [fn(&DataType) -> bool; 4] = [
        |own| own.is_integer() || own.is_decimal(),
        DataType::is_floating,
        DataType::is_string,
        DataType::is_binary,
    ];
    match (one, other) {
        _ if one == other => Some(one.clone()),
        (Null, own) | (own, Null) => Some(own.clone()),
        (Dictionary(_, values), own) | (own, Dictionary(_, values)) => wider(values, own),
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) => (zone.is_some()
            == other_zone.is_some())
        .then(|| Timestamp(*unit.max(other_unit), zone.clone())),
        (List(item) | LargeList(item), List(other) | LargeList(other)) => {
            let item_type = wider(item.data_type(), other.data_type())?;
            Some(LargeList(Arc::new(Field::new(item.name(), item_type, true))))
        }
        (Struct(fields), Struct(others)) => {
            let both = [fields, others].map(|own| Schema::new(own.clone()));
            merged(&both).ok().map(|schema| Struct(schema.fields))
        }
        _ if kinds.iter().any(|is| is(one) && is(other)) => comparison_coercion(one, other),
        _ => None,
    }
}
