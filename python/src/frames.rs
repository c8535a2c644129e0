//! Takes a table from an Arrow stream.

use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch, RecordBatchReader};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionConfig;
use datafusion_broadcast_join::datafusion;
use pyo3::prelude::*;

use crate::running::Error;

/// Reads on the caller's thread and outside the runtime, since the stream may be a query of ours.
pub fn read(
    python: Python,
    name: &str,
    stream: FFI_ArrowArrayStream,
) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let cannot_read = |cause| Error::new_err(format!("cannot read the table {name}: {cause}"));
    let mut rows =
        python.detach(|| ArrowArrayStreamReader::try_new(stream)).map_err(cannot_read)?;
    let (schema, mut batches) = (rows.schema(), vec![]);
    let extensions =
        schema.flattened_fields().into_iter().map(|field| (field, field.extension_type_name()));
    if let Some((field, _)) =
        extensions.into_iter().find(|(_, kind)| *kind == Some("pandas.period"))
    {
        let column = field.name();
        return Err(Error::new_err(format!(
            "{name}.{column} holds periods, which are not supported; convert them with .dt.to_timestamp()"
        )));
    }
    while let Some(batch) = python.detach(|| rows.next()) {
        python.check_signals()?;
        batches.push(batch.map_err(cannot_read)?);
    }
    Ok((schema, batches))
}

/// Adds a column with each row's place.
pub fn numbered(
    schema: &Schema,
    batches: Vec<RecordBatch>,
    column: &str,
) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let number = Arc::new(Field::new(column, DataType::Int64, false));
    let schema = Arc::new(Schema::new([&schema.fields()[..], &[number]].concat()));
    let (mut numbered, mut start) = (vec![], 0);
    for (_, mut columns, rows) in batches.into_iter().map(RecordBatch::into_parts) {
        columns.push(Arc::new(Int64Array::from_iter_values(start..start + rows as i64)));
        numbered.push(RecordBatch::try_new(Arc::clone(&schema), columns)?);
        start += rows as i64;
    }
    Ok((schema, numbered))
}

pub fn warn_of_ordered_categories(name: &str, schema: &Schema) {
    for field in schema.fields().iter().filter(|field| field.dict_is_ordered() == Some(true)) {
        log::warn!(
            target: "datafusion_broadcast_join",
            "{name}.{} is an ordered category, but compares and sorts as its values do; use its codes for its own order",
            field.name()
        );
    }
}

/// Polars gives all its rows in one batch, so they are dealt out in slices.
pub fn table(
    schema: SchemaRef,
    batches: &[RecordBatch],
    config: &SessionConfig,
) -> Result<MemTable> {
    let (mut partitions, size) = (vec![vec![]; config.target_partitions()], config.batch_size());
    let slices = batches.iter().flat_map(|batch| {
        let rows = batch.num_rows();
        (0..rows).step_by(size).map(move |start| batch.slice(start, size.min(rows - start)))
    });
    for (slice, partition) in slices.zip((0..partitions.len()).cycle()) {
        partitions[partition].push(slice);
    }
    MemTable::try_new(schema, partitions)
}
