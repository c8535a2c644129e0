//! Parquet and Arrow.

use std::io::{BufReader, Read, Seek};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatchReader;
use datafusion::arrow::datatypes::{Schema, SchemaRef, TimeUnit};
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};

use super::arrow_lengths;
use super::listing::{Format, Listing, nullable};
use super::opened::Opened;
use super::reader::{self, Batches, Reader};
use crate::files::format::Kind;
use crate::files::layout::row::BATCH_ROWS;
use crate::files::locate::file::{File, SMALL_BYTES};
use crate::files::locate::location::Location;
use crate::files::types::merge::merged;

pub fn open(location: &Location) -> Result<Opened> {
    let listed = |format| Ok(Opened::Listed(Listing::new(location, format).into()));
    let is_plain = location.can_be_listed() && !location.files[0].compression.is_compressed();
    if is_plain && location.kind == Kind::Parquet {
        return listed(Format::Parquet);
    }
    let mut written = vec![];
    for file in &location.files {
        written.push(checked_schema(file, location.kind).map_err(|cause| file.blame(cause))?);
    }
    let schemas: Vec<Schema> = written.iter().map(|schema| nullable(schema)).collect();
    // DataFusion matches the columns of Arrow files by position.
    if is_plain && schemas.iter().all(|schema| *schema == schemas[0]) {
        return listed(Format::Arrow { schema: written.swap_remove(0) });
    }
    let files = Columnar { schema: merged(&schemas)?, location: location.clone() };
    match location.bytes() > SMALL_BYTES {
        true => reader::streamed(files, location),
        false => reader::in_memory(files, location),
    }
}

/// For packed files, pipes, irregular subfolders, and Arrow files whose columns differ.
#[derive(Debug)]
struct Columnar {
    schema: Schema,
    location: Location,
}

impl Reader for Columnar {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        let (file, kind) = (&self.location.files[nth], self.location.kind);
        let batches = match is_stream(file, kind)? {
            true => stream_batches(file.open()?)?,
            false => indexed_batches(file.seekable()?, kind)?,
        };
        Ok(Box::new(batches.map(|batch| Ok(batch?))))
    }
}

fn checked_schema(file: &File, kind: Kind) -> Result<SchemaRef> {
    let mut bytes = file.seekable()?;
    if kind == Kind::Arrow {
        arrow_lengths::check(&bytes)?;
        bytes.rewind()?;
    }
    Ok(match is_stream(file, kind)? {
        true => stream_batches(bytes)?.schema(),
        #[cfg(feature = "shapes")]
        false if kind == Kind::Parquet => {
            let file = ArrowReaderMetadata::load(&bytes, ArrowReaderOptions::new())?;
            let schema = indexed_batches(bytes, kind)?.schema();
            Arc::new(super::geoparquet::with_geometries(&schema, file.metadata().file_metadata()))
        }
        false => indexed_batches(bytes, kind)?.schema(),
    })
}

/// Whether it is read from its start, and not by an index at its end.
fn is_stream(file: &File, kind: Kind) -> Result<bool> {
    Ok(kind == Kind::Arrow && file.start(6)? != arrow_lengths::MAGIC)
}

fn stream_batches(bytes: impl Read + 'static) -> Result<Box<dyn RecordBatchReader>> {
    Ok(Box::new(StreamReader::try_new(BufReader::new(bytes), None)?))
}

fn indexed_batches(bytes: std::fs::File, kind: Kind) -> Result<Box<dyn RecordBatchReader>> {
    Ok(match kind {
        Kind::Parquet => {
            let mut metadata = ArrowReaderMetadata::load(&bytes, ArrowReaderOptions::new())?;
            if let Some(schema) = Int96Coercer::new(
                metadata.parquet_schema(),
                metadata.schema(),
                &TimeUnit::Microsecond,
            )
            .coerce()
            {
                let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
                metadata = ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)?;
            }
            Box::new(
                ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, metadata)
                    .with_batch_size(BATCH_ROWS)
                    .build()?,
            )
        }
        _ => Box::new(FileReader::try_new_buffered(bytes, None)?),
    })
}
