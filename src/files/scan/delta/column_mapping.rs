//! Delta's column mapping: the files know a column by a physical name or by a field id, so that it
//! can be renamed or dropped without rewriting them.
//!
//! Each file is shown to DataFusion's schema adapter under the table's names, at every level of
//! nesting. The adapter then adds missing columns and widens types, as for any Parquet file.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};
use delta_kernel::table_features::ColumnMappingMode;

const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
const ID: &str = "delta.columnMapping.id";

#[derive(Debug)]
pub struct ColumnMapping {
    /// The table's fields, with the metadata that maps them.
    declared: Fields,
    is_by_id: bool,
}

impl ColumnMapping {
    pub fn of(mode: ColumnMappingMode, declared: &Schema) -> Option<Arc<Self>> {
        let (declared, is_by_id) = (declared.fields().clone(), mode == ColumnMappingMode::Id);
        (mode != ColumnMappingMode::None).then(|| Arc::new(Self { declared, is_by_id }))
    }

    fn is_same(&self, stored: &Field, declared: &Field) -> bool {
        match self.is_by_id {
            true => stored.metadata().get(PARQUET_FIELD_ID_META_KEY) == declared.metadata().get(ID),
            false => declared.metadata().get(PHYSICAL_NAME) == Some(stored.name()),
        }
    }

    fn with_table_names(&self, stored: &Fields, declared: &Fields) -> Fields {
        let renamed = |(nth, stored): (usize, &FieldRef)| {
            match declared.iter().find(|declared| self.is_same(stored, declared)) {
                Some(declared) => {
                    self.with_inner_names(stored, declared).with_name(declared.name())
                }
                // A later column may have taken the name of this dropped one.
                None => Field::clone(stored).with_name(format!("\0{nth}")),
            }
        };
        stored.iter().enumerate().map(renamed).collect()
    }

    fn with_inner_names(&self, stored: &Field, declared: &Field) -> Field {
        let (own, wanted) = (children(stored.data_type()), children(declared.data_type()));
        // A list's element, and a map's key and value, are not mapped, but may hold what is.
        let is_mapped = wanted.iter().any(|field| field.metadata().contains_key(PHYSICAL_NAME));
        let inner = match is_mapped {
            true => self.with_table_names(&own, &wanted),
            false if own.len() != wanted.len() => own,
            false => {
                own.iter().zip(&wanted).map(|(own, it)| self.with_inner_names(own, it)).collect()
            }
        };
        stored.clone().with_data_type(with_children(stored.data_type(), inner))
    }
}

impl PhysicalExprAdapterFactory for ColumnMapping {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let has_id = |field: &FieldRef| field.metadata().contains_key(PARQUET_FIELD_ID_META_KEY);
        if self.is_by_id && !file.fields().iter().any(has_id) {
            return exec_err!("a Delta table maps its columns by id, but a file of it has no ids");
        }
        let renamed = Arc::new(Schema::new(self.with_table_names(file.fields(), &self.declared)));
        let by_name = DefaultPhysicalExprAdapterFactory.create(table, Arc::clone(&renamed))?;
        Ok(Arc::new(FileMapping { by_name, renamed, file }))
    }
}

#[derive(Debug)]
struct FileMapping {
    by_name: Arc<dyn PhysicalExprAdapter>,
    /// The fields of `file`, in the same order, under the table's names.
    renamed: SchemaRef,
    file: SchemaRef,
}

impl PhysicalExprAdapter for FileMapping {
    fn rewrite(&self, expr: PhysicalExprRef) -> Result<PhysicalExprRef> {
        let in_file = |expr: PhysicalExprRef| {
            let Some(column) = expr.downcast_ref::<Column>() else {
                return Ok(Transformed::no(expr));
            };
            let at = self.renamed.index_of(column.name())?;
            let (stored, wanted) = (self.file.field(at), self.renamed.field(at).data_type());
            let column: PhysicalExprRef = Arc::new(Column::new(stored.name(), at));
            if stored.data_type() == wanted {
                return Ok(Transformed::yes(column));
            }
            let signature = Signature::any(1, Volatility::Immutable);
            let rename = Arc::new(RenameFields { signature, data_type: wanted.clone() }.into());
            let call =
                ScalarFunctionExpr::try_new(rename, vec![column], &self.file, Arc::default());
            Ok(Transformed::yes(Arc::new(call?) as _))
        };
        self.by_name.rewrite(expr)?.transform_up(in_file).data()
    }
}

/// Gives nested fields other names, by position. A cast would match them by name.
#[derive(Debug, PartialEq, Eq, Hash)]
struct RenameFields {
    signature: Signature,
    data_type: DataType,
}

impl ScalarUDFImpl for RenameFields {
    fn name(&self) -> &str {
        "rename_fields"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.data_type.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let data = call.args[0].to_array(call.number_rows)?.to_data();
        Ok(make_array(retyped(data, &self.data_type)?).into())
    }
}

fn retyped(data: ArrayData, data_type: &DataType) -> Result<ArrayData> {
    if data.data_type() == data_type {
        return Ok(data);
    }
    let fields = children(data_type);
    let inner = data.child_data().iter().zip(&fields);
    let inner = inner.map(|(child, field)| retyped(child.clone(), field.data_type()));
    let inner = inner.collect::<Result<_>>()?;
    Ok(data.into_builder().data_type(data_type.clone()).child_data(inner).build()?)
}

/// The mapping must not travel on into the files that a query writes.
pub fn without_metadata(schema: &Schema) -> Schema {
    fn bare(fields: &Fields) -> Fields {
        let bare_field = |field: &FieldRef| {
            let data_type = with_children(field.data_type(), bare(&children(field.data_type())));
            Field::new(field.name(), data_type, field.is_nullable())
        };
        fields.iter().map(bare_field).collect()
    }
    Schema::new(bare(schema.fields()))
}

fn children(data_type: &DataType) -> Fields {
    match data_type {
        DataType::Struct(fields) => fields.clone(),
        DataType::List(inner) | DataType::LargeList(inner) | DataType::Map(inner, _) => {
            [Arc::clone(inner)].into()
        }
        _ => Fields::empty(),
    }
}

fn with_children(data_type: &DataType, fields: Fields) -> DataType {
    match data_type {
        DataType::Struct(_) => DataType::Struct(fields),
        DataType::List(_) => DataType::List(Arc::clone(&fields[0])),
        DataType::LargeList(_) => DataType::LargeList(Arc::clone(&fields[0])),
        DataType::Map(_, is_sorted) => DataType::Map(Arc::clone(&fields[0]), *is_sorted),
        other => other.clone(),
    }
}
