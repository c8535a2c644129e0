//! Evaluates one side's keys in stages, each only on the rows that can still match.
//!
//! The condition itself might never evaluate a key on some row, so a failure is no error yet.
//! Nor is it a NULL. Such rows are set aside, and the exact check decides about their pairs.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, NullArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;

use crate::condition::IndexScan;
use crate::index::{IndexSpec, KeyBatch, NO_GROUP, Role};
use crate::native::bits_where;
use crate::tuning::{Branch, Threshold};

/// After this many failed evaluations in a batch, its failing pieces are set aside whole.
const MAX_FAILURES: Threshold = Threshold::new(4096, 2);

pub(super) fn evaluate(expr: &PhysicalExprRef, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

/// These rows of the columns that `exprs` read. The other columns only keep their places.
pub(super) fn select(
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

/// The values of the rows that are not `live` mean nothing.
pub(super) fn evaluate_live(
    expr: &PhysicalExprRef,
    batch: &RecordBatch,
    live: &BooleanBuffer,
) -> Result<ArrayRef> {
    on_live_rows(expr, batch, live, |selected, _| evaluate(expr, selected))
}

/// As [`evaluate_live`], but a row that fails gets NULL and is added to `failed`.
pub(super) fn evaluate_key(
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

/// `on_selected` gets the live rows and their numbers, unless evaluating all rows will do.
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

/// A batch on its way through the keys of a pass.
pub(super) struct KeyedBatch<'a> {
    batch: &'a RecordBatch,
    exprs: &'a [PhysicalExprRef],
    spec: &'a IndexSpec,
    role: Role,
    /// A key that has not been evaluated has no type.
    pub keys: KeyBatch,
    /// Each row's group, or zero until that is known. [`NO_GROUP`] takes a row out.
    pub groups: Vec<u32>,
    /// Rows on which a filter or a search key failed. Their whole group must be checked.
    pub failed_filter: Vec<u32>,
    /// Rows on which an equality key failed. They have no group, and all pairs must be checked.
    pub failed_equality: Vec<u32>,
}

impl<'a> KeyedBatch<'a> {
    pub fn new(
        index_scan: &'a IndexScan,
        role: Role,
        batch: &'a RecordBatch,
        groups: Vec<u32>,
    ) -> Self {
        let (exprs, rows) = (index_scan.keys[role].as_slice(), batch.num_rows());
        let columns = vec![Arc::new(NullArray::new(rows)) as ArrayRef; exprs.len()];
        let keys = KeyBatch { rows, columns };
        Self {
            batch,
            exprs,
            spec: &index_scan.spec,
            role,
            keys,
            groups,
            failed_filter: vec![],
            failed_equality: vec![],
        }
    }

    /// Returns the rows on which it failed.
    fn evaluate(&mut self, key: usize) -> Result<Vec<u32>> {
        let (expr, mut failed) = (&self.exprs[key], vec![]);
        self.keys.columns[key] = match expr.is::<Column>() {
            true => evaluate(expr, self.batch)?,
            false => evaluate_key(expr, self.batch, &has_group(&self.groups), &mut failed)?,
        };
        Ok(failed)
    }

    pub fn apply_filters(&mut self) -> Result<()> {
        for &key in &self.spec.filters[self.role] {
            let failed = self.evaluate(key)?;
            let spared: Vec<u32> = failed.iter().map(|&row| self.groups[row as usize]).collect();
            let passed = cast(&self.keys.columns[key], &DataType::Boolean)?;
            for (group, passed) in self.groups.iter_mut().zip(passed.as_boolean()) {
                *group = if passed == Some(true) { *group } else { NO_GROUP };
            }
            failed.iter().zip(spared).for_each(|(&row, group)| self.groups[row as usize] = group);
            self.failed_filter.extend(failed);
        }
        Ok(())
    }

    pub fn evaluate_equalities(&mut self) -> Result<()> {
        for equality in &self.spec.equalities {
            let failed = self.evaluate(equality.keys[self.role])?;
            failed.iter().for_each(|&row| self.groups[row as usize] = NO_GROUP);
            self.failed_equality.extend(failed);
        }
        Ok(())
    }

    /// Takes the doubtful rows out, and returns them with the groups that they had.
    pub fn evaluate_search_keys(&mut self) -> Result<Vec<(u32, u32)>> {
        let mut unsearched = vec![];
        let mut set_aside = |groups: &mut [u32], rows: &[u32]| {
            let taken = rows
                .iter()
                .map(|&row| (row, std::mem::replace(&mut groups[row as usize], NO_GROUP)));
            unsearched.extend(taken.filter(|&(_, group)| group != NO_GROUP));
        };
        set_aside(&mut self.groups, &self.failed_filter);
        for key in self.spec.search_keys(self.role) {
            let failed = self.evaluate(key)?;
            set_aside(&mut self.groups, &failed);
        }
        Ok(unsearched)
    }
}

pub(super) fn has_group(groups: &[u32]) -> BooleanBuffer {
    bits_where(groups, |group| group != NO_GROUP)
}
