//! Delimited files or sheets with their columns' types, and the turning of their rows into batches.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;

use super::reading::Reading;
use crate::files::layout::row::Row;
use crate::files::layout::source::Source;
use crate::files::options::ReadOptions;

#[derive(Debug)]
pub struct Column {
    pub name: String,
    pub reading: Reading,
    /// Its place in the rows of each source.
    pub positions: Vec<Option<usize>>,
}

#[derive(Debug)]
pub struct Grid {
    pub sources: Vec<Source>,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    /// Whether spaces around text are dropped.
    pub trims: bool,
    pub has_standard: bool,
}

impl Grid {
    pub fn new(
        sources: Vec<Source>,
        columns: Vec<Column>,
        trims: bool,
        has_standard: bool,
    ) -> Self {
        let field =
            |column: &Column| Field::new(&column.name, column.reading.data_type.clone(), true);
        let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
        Self { sources, columns, schema, trims, has_standard }
    }

    /// Of rows of the `nth` source.
    pub fn batch(&self, nth: usize, rows: &[Row], options: &ReadOptions) -> Result<RecordBatch> {
        let array = |Column { name, reading, positions }: &Column| -> Result<ArrayRef> {
            if reading.data_type == DataType::Null {
                return Ok(Arc::new(NullArray::new(rows.len())));
            }
            let (at, is_text) = (positions[nth].unwrap_or(usize::MAX), reading.is_text());
            let cells = rows.iter().map(|row| -> Cow<str> {
                match row.cell(at) {
                    cell if is_text && (!self.trims || row.is_quoted(at)) => cell.into(),
                    cell if is_text || options.is_null(cell) => cell.trim().into(),
                    "." if self.has_standard => "".into(),
                    cell if reading.notation.is_none() => cell.trim().into(),
                    _ => row.value(at),
                }
            });
            reading.array(name, cells, options)
        };
        let arrays = self.columns.iter().map(array).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), arrays)?)
    }
}
