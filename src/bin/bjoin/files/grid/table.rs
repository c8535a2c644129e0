//! The second pass over the rows, which turns them into batches.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::MemTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::PartitionStream;

use super::row::Row;
use super::source::Source;
use super::typing::Reading;
use crate::files::Table;
use crate::files::options::ReadOptions;

const BATCH_ROWS: usize = 8192;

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

    pub fn into_memory(self, options: &ReadOptions) -> Result<Table> {
        let mut batches = vec![];
        for (nth, source) in self.sources.iter().enumerate() {
            for batch in self.batches(nth, options)? {
                batches.push(batch.map_err(|cause| source.file.blame(cause))?);
            }
        }
        Ok(Arc::new(MemTable::try_new(self.schema, vec![batches])?))
    }

    /// Each query reads the files again.
    pub fn into_stream(self, options: ReadOptions) -> Result<Table> {
        let (grid, options) = (Arc::new(self), Arc::new(options));
        let files = (0..grid.sources.len()).map(|nth| {
            Arc::new(FileStream { grid: Arc::clone(&grid), options: Arc::clone(&options), nth })
                as _
        });
        Ok(Arc::new(StreamingTable::try_new(Arc::clone(&grid.schema), files.collect())?))
    }

    fn batches<'a>(
        &'a self,
        nth: usize,
        options: &'a ReadOptions,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + 'a> {
        let mut rows = self.sources[nth].rows(options)?.peekable();
        Ok(std::iter::from_fn(move || {
            rows.peek()?;
            Some(rows.by_ref().take(BATCH_ROWS).collect::<Result<Vec<_>>>().and_then(|rows| {
                let arrays =
                    self.columns.iter().map(|column| self.array(column, nth, &rows, options));
                Ok(RecordBatch::try_new(Arc::clone(&self.schema), arrays.collect::<Result<_>>()?)?)
            }))
        }))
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
        cast_with_options(&texts.finish(), data_type, &strict)
            .map_err(|cause| exec_datafusion_err!("column {}: {cause}", column.name))
    }
}

#[derive(Debug)]
struct FileStream {
    grid: Arc<Grid>,
    options: Arc<ReadOptions>,
    nth: usize,
}

impl PartitionStream for FileStream {
    fn schema(&self) -> &SchemaRef {
        &self.grid.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(Arc::clone(self.schema()), 2);
        let (grid, options, nth) = (Arc::clone(&self.grid), Arc::clone(&self.options), self.nth);
        let sender = stream.tx();
        stream.spawn_blocking(move || {
            // Sending fails once the query wants no more.
            _ = grid.batches(nth, &options)?.try_for_each(|batch| sender.blocking_send(batch).ok());
            Ok(())
        });
        stream.build()
    }
}
