//! `--table NAME=PATH`.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, TableReference, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::options::JsonReadOptions;
use datafusion::prelude::{CsvReadOptions, DataFrame, ParquetReadOptions, SessionContext};

use crate::failure::describe;

/// In a CSV file, the columns that `is_text` picks are not given a type by inference.
pub async fn register(
    context: &SessionContext,
    name: TableReference,
    path: &str,
    is_text: &dyn Fn(&str) -> bool,
) -> Result<()> {
    let registered =
        async { context.register_table(name, read(context, path, is_text).await?.into_view()) };
    registered
        .await
        .map(drop)
        .map_err(|cause| exec_datafusion_err!("cannot read {path}: {}", describe(&cause)))
}

pub fn extension(path: &str) -> String {
    Path::new(path).extension().unwrap_or_default().to_string_lossy().into()
}

async fn read(
    context: &SessionContext,
    path: &str,
    is_text: &dyn Fn(&str) -> bool,
) -> Result<DataFrame> {
    let file = std::fs::File::open(path).map_err(|cause| exec_datafusion_err!("{cause}"))?;
    let start = BufReader::new(file).fill_buf().map(<[u8]>::to_vec).unwrap_or_default();
    let extension = extension(path);
    let delimiter = match extension.to_ascii_lowercase().as_str() {
        "parquet" => {
            return context
                .read_parquet(path, ParquetReadOptions::new().file_extension(&extension))
                .await;
        }
        "json" | "jsonl" | "ndjson" => {
            let is_array = start.trim_ascii_start().starts_with(b"[");
            let options =
                JsonReadOptions::default().file_extension(&extension).newline_delimited(!is_array);
            return context.read_json(path, options).await;
        }
        "csv" => b',',
        "tsv" => b'\t',
        _ => {
            return exec_err!(
                "its name must end in .csv, .tsv, .parquet, .json, .jsonl or .ndjson"
            );
        }
    };
    check_header(&start, delimiter)?;
    let options = CsvReadOptions::new().file_extension(&extension).delimiter(delimiter);
    let inferred = context.read_csv(path, options.clone()).await?;
    let fields = inferred.schema().fields().iter().map(|field| match is_text(field.name()) {
        true => Arc::new(Field::new(field.name(), DataType::Utf8, true)),
        false => Arc::clone(field),
    });
    context.read_csv(path, options.schema(&Schema::new(fields.collect::<Vec<_>>()))).await
}

/// Refuses a file that would be read as one column of nonsense.
fn check_header(start: &[u8], delimiter: u8) -> Result<()> {
    let header = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    if header.contains(&0) {
        return exec_err!("it looks like UTF-16; save it as UTF-8");
    }
    match header.iter().find(|byte| b",;\t|".contains(byte)) {
        Some(&other) if !header.contains(&delimiter) && !header.starts_with(b"\"") => exec_err!(
            "its fields seem to be separated by {:?}, not {:?}; use CREATE EXTERNAL TABLE with the option format.delimiter",
            char::from(other),
            char::from(delimiter)
        ),
        _ => Ok(()),
    }
}
