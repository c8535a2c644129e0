//! Rows as a sheet. What a cell cannot hold exactly is written as text, and text is never a formula.

use std::fs::File;

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

/// Below the header.
const MOST_ROWS: usize = (1 << 20) - 1;
const MOST_COLUMNS: usize = 1 << 14;
const EXACT_DIGITS: usize = 15;

pub async fn write(mut rows: SendableRecordBatchStream, file: File) -> Result<()> {
    let failed = |cause: XlsxError| exec_datafusion_err!("cannot write the workbook: {cause}");
    let (mut sheet, schema, mut written) = (Worksheet::new(), rows.schema(), 0);
    if schema.fields().len() > MOST_COLUMNS {
        return exec_err!("a sheet holds at most {MOST_COLUMNS} columns");
    }
    for (field, column) in schema.fields().iter().zip(0..) {
        sheet.write_string(0, column, field.name()).map_err(failed)?;
    }
    while let Some(batch) = rows.try_next().await? {
        if written + batch.num_rows() > MOST_ROWS {
            return exec_err!("a sheet holds at most {MOST_ROWS} rows; write CSV or Parquet");
        }
        for (array, column) in batch.columns().iter().zip(0..) {
            let data_type = match array.data_type() {
                DataType::Dictionary(_, values) => values,
                other => other,
            };
            let format = Format::new().set_num_format(match data_type {
                DataType::Date32 => "yyyy-mm-dd",
                DataType::Time32(_) | DataType::Time64(_) => "hh:mm:ss",
                DataType::Timestamp(..) | DataType::Date64 => "yyyy-mm-dd hh:mm:ss",
                _ => "General",
            });
            for (text, row) in texts(array)?.into_iter().zip(written as u32 + 1..) {
                let Some(text) = text else { continue };
                match number(&text, data_type) {
                    Some(number) => sheet.write_number_with_format(row, column, number, &format),
                    None if *data_type == DataType::Boolean => {
                        sheet.write_boolean(row, column, text == "true")
                    }
                    None => sheet.write_string(row, column, text),
                }
                .map_err(failed)?;
            }
        }
        written += batch.num_rows();
    }
    let mut workbook = Workbook::new();
    workbook.push_worksheet(sheet);
    workbook.save_to_writer(file).map_err(failed)
}

fn texts(array: &ArrayRef) -> Result<Vec<Option<String>>> {
    let (formatter, nulls) = (
        ArrayFormatter::try_new(array, &FormatOptions::default().with_null("NULL"))?,
        array.logical_nulls(),
    );
    let text = |row| {
        nulls
            .as_ref()
            .is_none_or(|nulls| nulls.is_valid(row))
            .then(|| formatter.value(row).try_to_string())
            .transpose()
    };
    Ok((0..array.len()).map(text).collect::<Result<_, _>>()?)
}

fn number(text: &str, data_type: &DataType) -> Option<f64> {
    let part_of_day = |time: NaiveTime| {
        (time.nanosecond() == 0).then(|| f64::from(time.num_seconds_from_midnight()) / 86_400.0)
    };
    // Spreadsheets count days from here, and disagree about those before March 1900.
    let days = |day: NaiveDate| {
        Some((day - NaiveDate::from_ymd_opt(1899, 12, 30)?).num_days() as f64)
            .filter(|days| (61.0..2_958_466.0).contains(days))
    };
    match data_type {
        DataType::Date32 => days(text.parse().ok()?),
        DataType::Time32(_) | DataType::Time64(_) => part_of_day(text.parse().ok()?),
        DataType::Timestamp(_, None) | DataType::Date64 => {
            let moment: NaiveDateTime = text.parse().ok()?;
            Some(days(moment.date())? + part_of_day(moment.time())?)
        }
        _ if data_type.is_floating() => text.parse().ok().filter(|value: &f64| value.is_finite()),
        _ if data_type.is_numeric() => {
            let digits = text.trim_start_matches(['-', '0', '.']);
            let digits = if text.contains('.') { digits.trim_end_matches('0') } else { digits };
            text.parse()
                .ok()
                .filter(|_| digits.bytes().filter(u8::is_ascii_digit).count() <= EXACT_DIGITS)
        }
        _ => None,
    }
}
