//! Rows into a file, in the format that its name asks for.

use std::fs::File;
use std::path::Path;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::TryStreamExt;

use super::draft::{Draft, cannot_write};
use super::geometries::with_geometries_as_text;
use super::names::rows_with_distinct_names;
use super::text::{Format, print};
use super::workbook;
use crate::secrets::public_url;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text(Format),
    Parquet,
    Workbook,
}

/// A file that is written, and then put in place.
pub struct Sink {
    kind: Kind,
    draft: Draft,
}

impl Sink {
    /// Fails early if the file cannot be written.
    pub fn create(path: &str, runtime: &RuntimeEnv) -> Result<Self> {
        let name = &public_url(path);
        let extension = Path::new(name).extension().unwrap_or_default().to_string_lossy();
        let kind = match extension.to_ascii_lowercase().as_str() {
            "parquet" => Kind::Parquet,
            "xlsx" => Kind::Workbook,
            "csv" => Kind::Text(Format::Csv),
            "tsv" => Kind::Text(Format::Tsv),
            "json" | "jsonl" | "ndjson" => Kind::Text(Format::NdJson),
            _ => {
                return Err(cannot_write(
                    Path::new(name),
                    "its name must end in .csv, .tsv, .xlsx, .parquet or .json",
                ));
            }
        };
        Ok(Self { kind, draft: Draft::create(path, runtime)? })
    }

    pub(crate) fn workbook(draft: Draft) -> Self {
        Self { kind: Kind::Workbook, draft }
    }

    /// Whether it is CSV or TSV.
    pub fn is_delimited(&self) -> bool {
        matches!(self.kind, Kind::Text(format) if format.is_delimited())
    }

    /// Writes all of the file.
    pub async fn write(&mut self, rows: SendableRecordBatchStream) -> Result<()> {
        let file = File::create(self.draft.path())?;
        match self.kind {
            Kind::Text(format) => print(rows, format, file).await,
            Kind::Workbook => workbook::write(with_geometries_as_text(rows), file).await,
            Kind::Parquet => {
                let mut rows = rows_with_distinct_names(rows);
                let properties =
                    WriterProperties::builder().set_compression(Compression::SNAPPY).build();
                let mut writer = ArrowWriter::try_new(file, rows.schema(), Some(properties))?;
                while let Some(batch) = rows.try_next().await? {
                    writer.write(&batch)?;
                }
                Ok(writer.close().map(drop)?)
            }
        }
    }

    /// Until this, an existing file is as it was.
    pub async fn put_in_place(self) -> Result<()> {
        self.draft.put_in_place().await
    }
}
