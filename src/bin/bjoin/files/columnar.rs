//! Parquet and Arrow.

use std::io::{BufReader, Seek};

use datafusion::arrow::array::RecordBatchReader;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::common::Result;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReader;

use super::listing::{Format, Listing, nullable};
use super::location::{File, Kind, Location};
use super::reader::{self, BATCH_ROWS, Batches, Reader};
use super::{Opened, SMALL_BYTES};

pub(super) fn open(location: &Location) -> Result<Opened> {
    let listed = |format| Ok(Opened::Listed(Listing { location: location.clone(), format }));
    let is_plain = location.can_be_listed() && !location.files[0].compression.is_compressed();
    if is_plain && location.kind == Kind::Parquet {
        return listed(Format::Parquet);
    }
    let mut written = vec![];
    for file in &location.files {
        written.push(batches_in(file, location.kind).map_err(|cause| file.blame(cause))?.schema());
    }
    let schemas: Vec<Schema> = written.iter().map(|schema| nullable(schema)).collect();
    // DataFusion matches the columns of Arrow files by position.
    if is_plain && schemas.iter().all(|schema| *schema == schemas[0]) {
        return listed(Format::Arrow { schema: written.swap_remove(0) });
    }
    let files = Columnar { schema: Schema::try_merge(schemas)?, location: location.clone() };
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
        let batches = batches_in(&self.location.files[nth], self.location.kind)?;
        Ok(Box::new(batches.map(|batch| Ok(batch?))))
    }
}

fn batches_in(file: &File, kind: Kind) -> Result<Box<dyn RecordBatchReader>> {
    Ok(match kind {
        Kind::Parquet => Box::new(ParquetRecordBatchReader::try_new(seekable(file)?, BATCH_ROWS)?),
        _ if file.start(6)? == b"ARROW1" => {
            Box::new(FileReader::try_new_buffered(seekable(file)?, None)?)
        }
        _ => Box::new(StreamReader::try_new(BufReader::new(file.open()?), None)?),
    })
}

/// Both formats are read from the end.
fn seekable(file: &File) -> Result<std::fs::File> {
    if !file.is_pipe() && !file.compression.is_compressed() {
        return Ok(std::fs::File::open(&file.path)?);
    }
    let mut unpacked = tempfile::tempfile()?;
    std::io::copy(&mut file.open()?, &mut unpacked)?;
    unpacked.rewind()?;
    Ok(unpacked)
}
