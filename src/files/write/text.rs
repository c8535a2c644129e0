//! Writes results as text.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::arrow::json::{self, writer::LineDelimited};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::columns::converted;
use super::geometries::with_geometries_as_text;
use super::names::rows_with_distinct_names;

/// How rows are written as text.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[doc(hidden)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Tsv,
    Json,
    NdJson,
}

impl Format {
    /// Whether a spreadsheet would open it.
    pub fn is_delimited(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}

/// Every format but the table is written as the rows arrive.
pub async fn print(
    mut rows: SendableRecordBatchStream,
    format: Format,
    mut out: impl Write,
) -> Result<()> {
    // Arrow's writers get a buffer, because they turn a closed pipe into an error of their own.
    let mut write = |bytes: &[u8]| Result::Ok(out.write_all(bytes).and_then(|()| out.flush())?);
    if rows.schema().fields().is_empty() {
        return rows.try_for_each(async |_| Ok(())).await;
    }
    rows = with_geometries_as_text(rows);
    rows = match format {
        Format::Table => rows,
        Format::Csv | Format::Tsv => with_nested_as_text(rows),
        Format::Json | Format::NdJson => rows_with_distinct_names(rows),
    };
    let schema = rows.schema();
    let mut is_first = true;
    match format {
        Format::Table => {
            let batches: Vec<RecordBatch> = rows.try_collect().await?;
            let table = pretty_format_batches_with_schema(schema, &batches)?;
            write(format!("{table}\n").as_bytes())
        }
        Format::Csv | Format::Tsv => {
            let delimiter = if matches!(format, Format::Csv) { b',' } else { b'\t' };
            while let Some(batch) = rows.try_next().await? {
                write(&delimited(&batch, delimiter, std::mem::take(&mut is_first))?)?;
            }
            if is_first {
                write(&delimited(&RecordBatch::new_empty(schema), delimiter, true)?)
            } else {
                Ok(())
            }
        }
        Format::NdJson => {
            while let Some(batch) = rows.try_next().await? {
                write(&json_lines(&batch)?)?;
            }
            Ok(())
        }
        Format::Json => {
            while let Some(batch) = rows.try_next().await? {
                let mut items = vec![];
                for line in
                    json_lines(&batch)?.split(|&byte| byte == b'\n').filter(|line| !line.is_empty())
                {
                    items.push(if std::mem::take(&mut is_first) { b'[' } else { b',' });
                    items.extend(line);
                }
                write(&items)?;
            }
            write(if is_first { b"[]\n" } else { b"]\n" })
        }
    }
}

fn delimited(batch: &RecordBatch, delimiter: u8, has_header: bool) -> Result<Vec<u8>> {
    let mut writer =
        csv::WriterBuilder::new().with_delimiter(delimiter).with_header(has_header).build(vec![]);
    writer.write(batch)?;
    Ok(writer.into_inner())
}

/// Lists and structs become the text that a table shows.
pub fn with_nested_as_text(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let field = |old: &FieldRef| match old.data_type().is_nested() {
        true => Field::new(old.name(), DataType::Utf8, true),
        false => Field::clone(old).with_nullable(true),
    };
    let schema =
        Arc::new(Schema::new(rows.schema().fields().iter().map(field).collect::<Fields>()));
    converted(rows, schema, flattened)
}

fn flattened(column: &ArrayRef) -> Result<ArrayRef> {
    if !column.data_type().is_nested() {
        return Ok(Arc::clone(column));
    }
    let formatter = ArrayFormatter::try_new(column, &FormatOptions::default().with_null("NULL"))?;
    let text = |row| column.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose();
    Ok(Arc::new((0..column.len()).map(text).collect::<Result<StringArray, _>>()?))
}

fn json_lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer =
        json::WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(vec![]);
    writer.write(batch)?;
    Ok(writer.into_inner())
}
