//! Evaluates index keys, which the condition itself might never evaluate on some rows.

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use crate::index::KeyBatch;

/// How many rows with a failed key are put to the whole condition.
pub(super) const MAX_SUSPECTS: usize = 4;

pub(super) fn evaluate(expr: &PhysicalExprRef, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

/// A key that fails is NULL: its term is either guarded, and then decides nothing, or an error.
/// The first such rows go to `suspects`, so that the caller can find out which.
pub(super) fn evaluate_keys(
    keys: &[PhysicalExprRef],
    batch: &RecordBatch,
    suspects: &mut Vec<usize>,
) -> Result<KeyBatch> {
    let columns = keys.iter().map(|key| {
        let mut pieces = vec![];
        let mut pending = vec![(0, batch.num_rows())];
        while let Some((start, len)) = pending.pop() {
            match evaluate(key, &batch.slice(start, len)) {
                Ok(piece) => pieces.push(piece),
                Err(_) if len > 1 => {
                    pending.extend([(start + len / 2, len - len / 2), (start, len / 2)])
                }
                Err(_) => {
                    suspects.extend((suspects.len() < MAX_SUSPECTS).then_some(start));
                    pieces.push(new_null_array(&key.data_type(batch.schema_ref())?, len));
                }
            }
        }
        Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    });
    Ok(KeyBatch { rows: batch.num_rows(), columns: columns.collect::<Result<_>>()? })
}
