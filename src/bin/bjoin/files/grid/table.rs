//! The second pass over the rows, which turns them into batches.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, exec_datafusion_err};

use super::row::Row;
use super::source::Source;
use super::typing::Reading;
use crate::files::options::ReadOptions;
use crate::files::reader::{BATCH_ROWS, Batches, Reader};

#[derive(Debug)]
pub(super) struct Column {
    pub name: String,
    pub reading: Reading,
    /// Its place in the rows of each source.
    pub positions: Vec<Option<usize>>,
}

#[derive(Debug)]
pub(super) struct Grid {
    pub sources: Vec<Source>,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    /// Whether spaces around text are dropped.
    pub trims: bool,
}

impl Grid {
    pub fn new(sources: Vec<Source>, columns: Vec<Column>, trims: bool) -> Self {
        let field =
            |column: &Column| Field::new(&column.name, column.reading.data_type.clone(), true);
        let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
        Self { sources, columns, schema, trims }
    }

    fn array(
        &self,
        column: &Column,
        nth: usize,
        rows: &[Row],
        options: &ReadOptions,
    ) -> Result<ArrayRef> {
        let Reading { data_type, notation } = &column.reading;
        if *data_type == DataType::Null {
            return Ok(Arc::new(NullArray::new(rows.len())));
        }
        let is_text = *data_type == DataType::Utf8 && notation.is_none();
        let (at, mut texts) = (column.positions[nth].unwrap_or(usize::MAX), StringBuilder::new());
        for row in rows {
            let keeps_spaces = is_text && (!self.trims || row.is_quoted(at));
            let cell = if keeps_spaces { row.cell(at) } else { row.cell(at).trim() };
            if cell.is_empty() || options.nulls.iter().any(|null| null == cell.trim()) {
                texts.append_null();
            } else {
                let value = notation.and_then(|notation| notation.read(cell));
                texts.append_value(value.as_ref().map_or(cell, |value| &value.text));
            }
        }
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        cast_with_options(&texts.finish(), data_type, &strict).map_err(|cause| {
            let name = &column.name;
            let advice =
                matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _)).then(|| {
                    let flag = options.flag(&format!("types={name}:timestamp"));
                    format!("; {flag} cuts them to microseconds, which reach further")
                });
            exec_datafusion_err!("column {name}: {cause}{}", advice.unwrap_or_default())
        })
    }
}

#[derive(Debug)]
pub(super) struct GridReader {
    pub grid: Grid,
    pub options: ReadOptions,
}

impl Reader for GridReader {
    fn schema(&self) -> &Schema {
        &self.grid.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        let Self { grid, options } = self;
        let mut rows = grid.sources[nth].rows(options)?.peekable();
        Ok(Box::new(std::iter::from_fn(move || {
            rows.peek()?;
            Some(rows.by_ref().take(BATCH_ROWS).collect::<Result<Vec<_>>>().and_then(|rows| {
                let arrays =
                    grid.columns.iter().map(|column| grid.array(column, nth, &rows, options));
                Ok(RecordBatch::try_new(Arc::clone(&grid.schema), arrays.collect::<Result<_>>()?)?)
            }))
        })))
    }
}
