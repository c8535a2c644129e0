//! Evaluates the keys of an index scan on a batch of one side.
//!
//! There are three stages: the filters that read this side alone, the equality keys, which give
//! each row its *group* (the rows with equal equality keys), and the keys that an index searches.
//! Each stage runs only on the rows that can still match.
//!
//! A key that fails on a row is neither an error nor a NULL, because the condition as written may
//! never evaluate it there:
//!
//! ```text
//! CASE WHEN b.n <> 0 THEN a.x < 100 / b.n END
//! ```
//!
//! Such rows are set aside, and the exact check of the condition decides about their pairs.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;

use crate::condition::{IndexScan, evaluate, evaluate_key};
use crate::index::IndexSpec;
use crate::kernels::{KeyBatch, NO_GROUP, Role, bits_where};

/// A batch, and what the stages that have run so far have found out about its rows.
pub(crate) struct KeyedBatch<'a> {
    batch: &'a RecordBatch,
    exprs: &'a [PhysicalExprRef],
    spec: &'a IndexSpec,
    role: Role,
    /// The values of the keys. A key that has not been evaluated is a `NullArray`.
    pub keys: KeyBatch,
    /// Each row's group, or zero until that is known. A row with [`NO_GROUP`] is out of the search.
    pub groups: Vec<u32>,
    /// Rows on which a filter failed. Each must be checked against its whole group.
    pub failed_filter: Vec<u32>,
    /// Rows on which an equality key failed. They have no group, so all their pairs must be
    /// checked.
    pub failed_equality: Vec<u32>,
}

impl<'a> KeyedBatch<'a> {
    pub fn new(
        index_scan: &'a IndexScan,
        role: Role,
        batch: &'a RecordBatch,
        groups: Vec<u32>,
    ) -> Self {
        let exprs = index_scan.keys[role].as_slice();
        Self {
            batch,
            exprs,
            spec: &index_scan.spec,
            role,
            keys: KeyBatch::unevaluated(batch.num_rows(), exprs.len()),
            groups,
            failed_filter: vec![],
            failed_equality: vec![],
        }
    }

    /// Evaluates a key on the rows that still have a group, and returns those on which it failed.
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

    /// Evaluates the keys that the index searches. Rows on which one of them or a filter failed
    /// lose their group, and are returned as `(row, former group)` so that they can be scanned.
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

pub(crate) fn has_group(groups: &[u32]) -> BooleanBuffer {
    bits_where(groups, |group| group != NO_GROUP)
}
