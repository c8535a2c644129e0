//! A result as a table for a person at a terminal.

use std::io::Write;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use indicatif::HumanCount;

const MOST_ROWS: usize = 40;

pub async fn show(mut rows: SendableRecordBatchStream, mut out: impl Write) -> Result<()> {
    let (mut shown, mut count) = (vec![RecordBatch::new_empty(rows.schema())], 0);
    while let Some(batch) = rows.try_next().await? {
        if count < MOST_ROWS {
            shown.push(batch.slice(0, batch.num_rows().min(MOST_ROWS - count)));
        }
        count += batch.num_rows();
    }
    if rows.schema().fields().is_empty() {
        return Ok(());
    }
    let table =
        pretty_format_batches_with_options(&shown, &FormatOptions::default().with_null("NULL"))?;
    writeln!(out, "{table}")?;
    if count > MOST_ROWS {
        writeln!(
            out,
            "{} rows, of which {MOST_ROWS} are shown. COPY (…) TO STDOUT prints them all.",
            HumanCount(count as u64)
        )?;
    }
    Ok(out.flush()?)
}
