//! Exact types for whole numbers beyond 64 bits, which Arrow would round to floats.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, StringArray, StructArray};
use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Fields, Schema};
use datafusion::common::Result;

use super::shape::Shape;
use super::source::Source;

pub fn exact(schema: &Schema, seen: &Shape, sources: &[Source]) -> Result<Schema> {
    exact_fields(schema.fields(), seen, &|columns| columns, sources).map(Schema::new)
}

/// `alone` nests its argument at this place in a row that holds nothing else.
fn exact_fields(
    fields: &Fields,
    seen: &Shape,
    alone: &dyn Fn(Fields) -> Fields,
    sources: &[Source],
) -> Result<Fields> {
    let exact = fields.iter().map(|field| {
        let Some(seen) = seen.fields.get(field.name()) else { return Ok(Arc::clone(field)) };
        let with_type = |data_type| Arc::new(Field::new(field.name(), data_type, true));
        let alone = |data_type| alone([with_type(data_type)].into());
        exact_type(field.data_type(), seen, &alone, sources).map(with_type)
    });
    exact.collect()
}

fn exact_type(
    data_type: &DataType,
    seen: &Shape,
    alone: &dyn Fn(DataType) -> Fields,
    sources: &[Source],
) -> Result<DataType> {
    Ok(match data_type {
        DataType::Struct(fields) => {
            let alone = |fields| alone(DataType::Struct(fields));
            DataType::Struct(exact_fields(fields, seen, &alone, sources)?)
        }
        DataType::List(item) => {
            let alone = |item| alone(DataType::new_list(item, true));
            DataType::new_list(exact_type(item.data_type(), seen, &alone, sources)?, true)
        }
        DataType::Float64 if seen.is_huge => type_of_numbers(alone(DataType::Utf8), sources)?,
        other => other.clone(),
    })
}

/// A decimal if all are whole, or text if one is too long even for that.
fn type_of_numbers(as_text: Fields, sources: &[Source]) -> Result<DataType> {
    let (as_text, mut longest) = (Arc::new(Schema::new(as_text)), 0);
    for source in sources {
        for batch in source.batches(&as_text, &Shape::default())? {
            for number in innermost(&StructArray::from(batch?)).iter().flatten() {
                if number.contains(['.', 'e', 'E']) {
                    return Ok(DataType::Float64);
                }
                longest = longest.max(number.trim_start_matches('-').len());
            }
        }
    }
    let fits = longest <= DECIMAL128_MAX_PRECISION.into();
    Ok(if fits { DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0) } else { DataType::Utf8 })
}

fn innermost(array: &dyn Array) -> &StringArray {
    match array.data_type() {
        DataType::Struct(_) => innermost(array.as_struct().column(0)),
        DataType::List(_) => innermost(array.as_list::<i32>().values()),
        _ => array.as_string(),
    }
}
