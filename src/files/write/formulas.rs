//! Keeps a spreadsheet from running the text in a CSV file.
//!
//! It works on the finished rows, since DataFusion may run a projection in parallel and lose their order.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::columns::converted;
use crate::kernels::value_type;

const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

fn guarded(text: &str) -> Cow<'_, str> {
    if text.starts_with(FORMULA_STARTS) { format!("'{text}").into() } else { text.into() }
}

/// That of [`guard_formulas`].
pub fn guarded_schema(schema: &Schema) -> SchemaRef {
    let field = |old: &FieldRef| {
        let is_text = value_type(old.data_type()).is_string();
        let data_type = if is_text { DataType::Utf8View } else { old.data_type().clone() };
        Field::new(guarded(old.name()), data_type, true)
    };
    Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Fields>()))
}

/// Puts an apostrophe before each text and each column name that starts as a formula does.
pub fn guard_formulas(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let schema = guarded_schema(&rows.schema());
    if schema.fields().is_empty() {
        return rows;
    }
    let column = |old: &ArrayRef| -> Result<ArrayRef> {
        if !value_type(old.data_type()).is_string() {
            return Ok(Arc::clone(old));
        }
        let texts = cast(old, &DataType::Utf8View)?;
        let texts = texts.as_string_view().iter().map(|text| text.map(guarded));
        Ok(Arc::new(texts.collect::<StringViewArray>()))
    };
    converted(rows, schema, column)
}
