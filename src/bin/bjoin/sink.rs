//! An output file that appears whole or not at all.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::TryStreamExt;
use tempfile::NamedTempFile;

use crate::arguments::Format;
use crate::print::print;

pub struct Sink {
    path: PathBuf,
    /// `None` for Parquet.
    text_format: Option<Format>,
    /// Beside `path`, so that putting it in place is one rename. Dropping it deletes it.
    draft: NamedTempFile,
}

fn cannot_write(path: &Path, cause: impl Display) -> DataFusionError {
    exec_datafusion_err!("cannot write {}: {cause}", path.display())
}

impl Sink {
    pub fn create(name: &str) -> Result<Self> {
        // Through a link, the file that it points to is replaced.
        let path = std::fs::canonicalize(name).or_else(|_| std::path::absolute(name))?;
        let extension = Path::new(name).extension().unwrap_or_default().to_string_lossy();
        let text_format = match extension.to_ascii_lowercase().as_str() {
            "parquet" => None,
            "csv" => Some(Format::Csv),
            "tsv" => Some(Format::Tsv),
            "json" | "jsonl" | "ndjson" => Some(Format::NdJson),
            _ => {
                return Err(cannot_write(
                    &path,
                    "its name must end in .csv, .tsv, .parquet or .json",
                ));
            }
        };
        let existing = std::fs::metadata(&path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Err(cannot_write(&path, "it is not a regular file"));
        }
        // Made as any new file is, and not with a temporary file's narrow permissions.
        let create = |draft: &Path| std::fs::File::create_new(draft);
        let draft = tempfile::Builder::new()
            .prefix(".bjoin-")
            .make_in(path.parent().unwrap_or(&path), create);
        let draft = draft.map_err(|cause| cannot_write(&path, cause))?;
        if let Some(existing) = existing {
            draft.as_file().set_permissions(existing.permissions())?;
        }
        Ok(Self { path, text_format, draft })
    }

    pub async fn write(&mut self, mut rows: SendableRecordBatchStream) -> Result<()> {
        let (schema, mut seen) = (rows.schema(), HashSet::new());
        let goes_by_name = matches!(self.text_format, None | Some(Format::NdJson));
        if goes_by_name
            && let Some(repeated) = schema.fields().iter().find(|field| !seen.insert(field.name()))
        {
            let advice = "rename one in a select, or set skipDuplicateMapOutputs: true";
            return Err(cannot_write(
                &self.path,
                format_args!("two columns are named '{}'; {advice}", repeated.name()),
            ));
        }
        let file = self.draft.as_file_mut();
        if let Some(format) = self.text_format {
            print(rows, format, &mut *file).await?;
        } else {
            let properties =
                WriterProperties::builder().set_compression(Compression::SNAPPY).build();
            let mut writer = ArrowWriter::try_new(&mut *file, schema.clone(), Some(properties))?;
            while let Some(batch) = rows.try_next().await? {
                writer.write(&batch)?;
            }
            writer.close()?;
        }
        file.sync_all().map_err(|cause| cannot_write(&self.path, cause))
    }

    pub fn put_in_place(self) -> Result<()> {
        self.draft.persist(&self.path).map(drop).map_err(|cause| cannot_write(&self.path, cause))
    }
}
