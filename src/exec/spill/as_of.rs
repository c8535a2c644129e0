//! Range partitioning for an as-of join that does not fit in memory.
//!
//! A single inequality has no second bound, so a probe row's matches lie in its own range and in
//! every range before it. But of all those earlier build rows, only the last k can be among its
//! top k. So each range gets a copy of them, and can then be joined on its own. With k = 1:
//!
//! ```text
//! build keys:  1 3 4 | 6 8 | 11 12      ranges:  1 3 4 | 6 8 and 4 | 11 12 and 8
//! ```
//!
//! Rows are ordered by their equality keys and then by the inequality's key, so even a single large
//! group of equal keys is cut.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{SortOptions, cast, concat_batches, take_record_batch};
use datafusion::arrow::row::{OwnedRow, RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use futures::TryStreamExt;

use super::file::{SpillWriter, SpilledBatches};
use super::partitioner::Destinations;
use crate::compat::normalize_zeros;
use crate::condition::{IndexGoal, Predicate, Slots, TopKGoal, access_paths, evaluate_key};
use crate::exec::compact::{may_overflow, trimmed};
use crate::exec::join::Join;
use crate::exec::reduction::request::{Ranking, Reduction, TopK};
use crate::exec::topk::select::select;
use crate::index::{Direction, End, SortedTopK};
use crate::kernels::{PerRole, Role, is_ordered, value_type};

/// With a larger k, the copies would rival the ranges themselves.
const MOST_COPIED_ROWS: usize = 256;

pub(crate) struct AsOfRanges {
    /// The equality keys, and then the ordered key.
    keys: PerRole<Vec<PhysicalExprRef>>,
    /// Encodes the keys so that a probe row's matches sort at or before it, with the closest last.
    converter: RowConverter,
    /// Selects the last k build rows in that order. The query's further order keys break ties.
    last: TopK,
    /// The first key of each range after the first, and how many build rows have had exactly that
    /// key.
    cuts: Vec<(OwnedRow, AtomicUsize)>,
}

impl AsOfRanges {
    /// Returns `None` unless the join keeps each probe row's closest matches under one inequality
    /// and any equalities, with nothing else to check.
    pub fn new(join: &Join) -> Result<Option<Self>> {
        let (Some(Reduction::TopK(top_k)), scope) = (join.reduction(), &join.scope) else {
            return Ok(None);
        };
        let [first, tie_breaks @ ..] = &top_k.order[..] else { return Ok(None) };
        if top_k.ranking != Ranking::RowNumber
            || top_k.count > MOST_COPIED_ROWS
            || may_overflow(&scope.schema_of(Role::Build))
            || !tie_breaks.iter().all(|key| scope.is_of(Role::Build, &key.expr))
        {
            return Ok(None);
        }
        let goal = TopKGoal { order: vec![first.clone()], count: 1, keeps_ties: true };
        let all = access_paths(&join.condition, scope, &IndexGoal::TopK(goal))?;
        let Some([index_scan]) = all.first().map(|access_path| &access_path.index_scans[..]) else {
            return Ok(None);
        };
        let spec = &index_scan.spec;
        let Some(SortedTopK { bounds, end, .. }) = spec.kind_as() else { return Ok(None) };
        let ([bound], true) = (&bounds[..], index_scan.residual == Predicate::All(vec![])) else {
            return Ok(None);
        };
        let closest = if bound.direction == Direction::AtMost { End::Greatest } else { End::Least };
        if *end != closest
            || bound.null_passes != PerRole::default()
            || !spec.masked_keys.is_empty()
            || !spec.filters.build.is_empty()
        {
            return Ok(None);
        }
        let numbers = || spec.equalities.iter().map(|equal| equal.keys).chain([bound.keys]);
        let of = |role: Role| {
            Vec::from_iter(numbers().map(|key| Arc::clone(&index_scan.keys[role][key[role]])))
        };
        let keys = PerRole { build: of(Role::Build), probe: of(Role::Probe) };
        let (ascent, mut fields) = (SortOptions::new(closest == End::Least, true), vec![]);
        for role in [Role::Build, Role::Probe] {
            for key in &keys[role] {
                let own = key.data_type(&scope.schema_of(role))?;
                // Inside a dictionary, -0.0 and 0.0 may compare as different values.
                if !is_ordered(&own) || value_type(&own).is_floating() && !own.is_floating() {
                    return Ok(None);
                }
                fields.push(SortField::new_with_options(value_type(&own).clone(), ascent));
            }
        }
        fields.truncate(keys.build.len());
        let mut order = Vec::from_iter(
            keys.build.iter().map(|key| PhysicalSortExpr::new(Arc::clone(key), !ascent)),
        );
        for key in tie_breaks {
            let mut slots = Slots::default();
            slots.add(Role::Build, &key.expr);
            order.push(PhysicalSortExpr::new(slots.bind(scope)?.build.remove(0), key.options));
        }
        let (converter, last) = (RowConverter::new(fields)?, TopK { order, ..top_k.clone() });
        Ok(Some(Self { keys, converter, last, cuts: vec![] }))
    }

    /// Returns the keys in Arrow's row format, and whether each row can give a match or an error.
    fn encode(&self, role: Role, batch: &RecordBatch) -> Result<(Rows, Vec<bool>)> {
        let mut failed = vec![];
        let keys = values_of(&self.keys[role], batch, &mut failed)?;
        let mut are_live =
            Vec::from_iter((0..batch.num_rows()).map(|row| keys[keys.len() - 1].is_valid(row)));
        failed.into_iter().for_each(|row| are_live[row as usize] = true);
        Ok((self.converter.convert_columns(&keys)?, are_live))
    }

    pub fn sample(&self, build: &RecordBatch, sample: &mut Vec<OwnedRow>) -> Result<()> {
        let (rows, are_live) = self.encode(Role::Build, build)?;
        sample.extend(
            rows.iter().zip(are_live).filter(|(_, is_live)| *is_live).map(|(row, _)| row.owned()),
        );
        Ok(())
    }

    /// Cuts the keys into at most `count` ranges with about equal shares of the sample.
    pub fn cut(&mut self, mut sample: Vec<OwnedRow>, count: usize) {
        sample.sort_unstable();
        let mut cuts =
            Vec::from_iter((1..count).filter_map(|nth| sample.get(nth * sample.len() / count)));
        cuts.dedup();
        self.cuts = cuts.into_iter().map(|cut| (cut.clone(), AtomicUsize::new(0))).collect();
    }

    pub fn count(&self) -> usize {
        self.cuts.len() + 1
    }

    /// Sends each row to its range. Build rows that no probe row needs are dropped.
    pub fn route(&self, role: Role, batch: &RecordBatch) -> Result<Destinations> {
        let (keys, are_live) = self.encode(role, batch)?;
        let has_tie_breaks = self.last.order.len() > self.keys.build.len();
        let (mut buckets, mut rows) = (vec![], vec![]);
        for ((key, is_live), row) in keys.iter().zip(are_live).zip(0..) {
            let range = self.cuts.partition_point(|(cut, _)| cut.row() <= key);
            // A very common key becomes a cut. Without tie-breaks, any k of its rows will do.
            let is_surplus = || {
                let cut = self.cuts[..range].last().filter(|(cut, _)| cut.row() == key);
                !has_tie_breaks
                    && cut.is_some_and(|(_, seen)| seen.fetch_add(1, Relaxed) >= self.last.count)
            };
            if role == Role::Probe || is_live && !is_surplus() {
                buckets.push(range as u32);
                rows.push(row);
            }
        }
        Ok(Destinations { buckets, rows: Some(rows) })
    }

    /// Adds to each range of build rows the last k rows of all the ranges before it.
    pub async fn with_earlier_rows(
        &self,
        mut ranges: Vec<SpilledBatches>,
    ) -> Result<Vec<SpilledBatches>> {
        let mut last = RecordBatch::new_empty(Arc::clone(ranges[0].manager.schema()));
        for range in &mut ranges {
            let (mut own, mut copies) = (range.read()?, SpillWriter::new(&range.manager));
            copies.append(last.clone())?;
            range.extend(copies.finish()?);
            while let Some(batch) = own.try_next().await? {
                let of_batch = self.last_of(&batch)?;
                last = self.last_of(&concat_batches(batch.schema_ref(), [&last, &of_batch])?)?;
            }
        }
        Ok(ranges)
    }

    fn last_of(&self, build: &RecordBatch) -> Result<RecordBatch> {
        let exprs = Vec::from_iter(self.last.order.iter().map(|key| Arc::clone(&key.expr)));
        let keys = values_of(&exprs, build, &mut vec![])?;
        // Rows whose ordered key is NULL or failed are ranked apart from the others, and dropped.
        let ordered = &keys[self.keys.build.len() - 1];
        let are_null =
            Vec::from_iter((0..build.num_rows()).map(|row| u32::from(ordered.is_null(row))));
        let mut kept = select(&self.last, &are_null, 2, &keys)?;
        kept.retain(|&row| are_null[row as usize] == 0);
        trimmed(&take_record_batch(build, &UInt32Array::from(kept))?)
    }
}

/// Evaluates the keys to values that sort as the condition compares them. A failed row gets NULL.
fn values_of(
    keys: &[PhysicalExprRef],
    batch: &RecordBatch,
    failed: &mut Vec<u32>,
) -> Result<Vec<ArrayRef>> {
    let all = BooleanBuffer::new_set(batch.num_rows());
    let values = |key| {
        let values = evaluate_key(key, batch, &all, failed)?;
        Ok(normalize_zeros(&cast(&values, value_type(values.data_type()))?))
    };
    keys.iter().map(values).collect()
}
