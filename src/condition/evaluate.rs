//! Evaluates an expression of one side so that only the *live* rows, which can still match, can
//! make it fail.
//!
//! An index computes its keys ahead of the condition, and so ahead of any guard. In
//! `b.n <> 0 AND a.x < 100 / b.n`, the key `100 / b.n` fails on rows that the query never divides
//! by. [`evaluate_key`] finds the failing rows by bisection and reports them instead of an error.

use crate::tuning::{Branch, Threshold};
use datafusion::arrow::array::{
    ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::{concat, take};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;

/// After this many bisections in one batch, all rows of a failing slice count as failed.
const MAX_FAILURES: Threshold = Threshold::new(4096, 2);

pub(crate) fn evaluate(expr: &PhysicalExprRef, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

/// Takes `rows` from the columns that `exprs` read. The other columns are only cut to length.
pub(crate) fn select(
    batch: &RecordBatch,
    exprs: &[PhysicalExprRef],
    rows: &UInt32Array,
) -> Result<RecordBatch> {
    let mut columns = batch.slice(0, rows.len()).columns().to_vec();
    let mut read: Vec<usize> = exprs.iter().flat_map(collect_columns).map(|c| c.index()).collect();
    read.sort_unstable();
    read.dedup();
    for column in read {
        columns[column] = take(batch.column(column), rows, None)?;
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

/// Gives a value for every row. Those of the rows that are not `live` are arbitrary.
pub(crate) fn evaluate_live(
    expr: &PhysicalExprRef,
    batch: &RecordBatch,
    live: &BooleanBuffer,
) -> Result<ArrayRef> {
    on_live_rows(expr, batch, live, |selected, _| evaluate(expr, selected))
}

/// As [`evaluate_live`], but a row that fails gets NULL and is added to `failed`.
pub(crate) fn evaluate_key(
    expr: &PhysicalExprRef,
    batch: &RecordBatch,
    live: &BooleanBuffer,
    failed: &mut Vec<u32>,
) -> Result<ArrayRef> {
    on_live_rows(expr, batch, live, |selected, rows| {
        let (mut pieces, mut pending, mut failures) = (vec![], vec![(0, rows.len())], 0);
        while let Some((start, len)) = pending.pop() {
            match evaluate(expr, &selected.slice(start, len)) {
                Ok(piece) => pieces.push(piece),
                Err(_) if len > 1 && failures < MAX_FAILURES.get() => {
                    failures += 1;
                    pending.extend([(start + len / 2, len - len / 2), (start, len / 2)]);
                }
                Err(_) => {
                    Branch::FailedKey.count();
                    failed.extend(&rows[start..start + len]);
                    pieces.push(new_null_array(&expr.data_type(batch.schema_ref())?, len));
                }
            }
        }
        Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    })
}

/// Evaluates all rows if that is cheap and succeeds. Otherwise `on_selected` gets the live rows and
/// their row numbers, and its results are scattered back to those rows.
fn on_live_rows(
    expr: &PhysicalExprRef,
    batch: &RecordBatch,
    live: &BooleanBuffer,
    on_selected: impl FnOnce(&RecordBatch, &[u32]) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let count = live.count_set_bits();
    if (expr.is::<Column>() || 2 * count > live.len())
        && let Ok(values) = evaluate(expr, batch)
    {
        return Ok(values);
    }
    if count == 0 {
        return Ok(new_null_array(&expr.data_type(batch.schema_ref())?, live.len()));
    }
    let rows = UInt32Array::from_iter_values(live.set_indices_u32());
    let values = on_selected(&select(batch, std::slice::from_ref(expr), &rows)?, rows.values())?;
    let mut places = vec![0; live.len()];
    rows.values().iter().zip(0..).for_each(|(&row, place)| places[row as usize] = place);
    let places = UInt32Array::new(places.into(), Some(NullBuffer::new(live.clone())));
    Ok(take(&values, &places, None)?)
}
