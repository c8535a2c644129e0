//! [`JoinTable`] is a set of build rows that is ready for probing: their indexes, the checks that
//! pairs must pass, and their columns.
//!
//! A table has the whole build side, or one chunk of a side that has spilled. It addresses its rows
//! by *position*, a row's place in the index's own order. All partitions can probe it at once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::candidate_source::CandidateSource;
use super::checks::Checks;
use super::sampling::visits_more_than;
use super::store::ColumnStore;
use crate::condition::IndexScan;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::compact::array_bytes;
use crate::exec::join::Join;
use crate::exec::rows::Rows;
use crate::exec::widths::Widths;

pub(crate) struct JoinTable {
    pub rows: usize,
    /// The index into `Join::access_paths` of the path that was built.
    pub access_path: usize,
    /// One source for each index scan of that path, or none if the nested loop runs.
    pub sources: Vec<CandidateSource>,
    pub checks: Checks,
    /// The values of the build side's slots (the numbered expressions in `checks`).
    pub store: ColumnStore,
    /// The bytes that a pair copies of each input row, if some rows are wide.
    pub widths: Widths,
    pub deferred: Option<DeferredIndex>,
}

/// An index that has not been built, since it might not repay its cost. The table scans instead, or
/// lists the pairs that the index would merge, until that has cost as much as the index would.
pub(crate) struct DeferredIndex {
    /// The pairs that may still be visited.
    pub allowance: AtomicUsize,
    /// If the index would merge matches that the table lists, its cost for each probe row.
    pub merging_cost: Option<usize>,
    /// The build rows, from which the table with the index will be built.
    pub batches: Vec<RecordBatch>,
}

impl JoinTable {
    pub fn index_scans<'a>(
        &'a self,
        join: &'a Join,
    ) -> impl Iterator<Item = (&'a IndexScan, &'a CandidateSource)> {
        join.access_paths[self.access_path].index_scans.iter().zip(&self.sources)
    }

    /// Whether scanning a probe row's group is cheaper than asking an ordered index for `depth`
    /// rows.
    pub fn scans_faster_than(&self, depth: usize) -> bool {
        self.sources.iter().all(|source| source.scans_faster_than(depth))
    }

    /// How many of the batch's first rows may probe this table. If the index is deferred, their
    /// pairs are deducted from the allowance, and zero means that it is time to build the index.
    pub fn afford(&self, join: &Join, batch: &RecordBatch) -> Result<usize> {
        let Some(DeferredIndex { allowance, merging_cost, .. }) = &self.deferred else {
            return Ok(batch.num_rows());
        };
        if let Some(per_row) = merging_cost {
            let spared = per_row.saturating_mul(batch.num_rows());
            let left = allowance.fetch_add(spared, Relaxed);
            let is_costly =
                left == 0 || visits_more_than(left + spared, self.index_scans(join), batch)?;
            return Ok(if is_costly { 0 } else { batch.num_rows() });
        }
        let mut costs = vec![if self.sources.is_empty() { self.rows } else { 1 }; batch.num_rows()];
        for (index_scan, source) in self.index_scans(join) {
            let lengths = source.scan_lengths(index_scan, batch)?;
            costs.iter_mut().zip(lengths).for_each(|(cost, length)| *cost += length);
        }
        let mut rows = 0;
        let _ = allowance.fetch_update(Relaxed, Relaxed, |mut left| {
            rows = costs
                .iter()
                .map_while(|&cost| left.checked_sub(cost).map(|rest| left = rest))
                .count();
            Some(left)
        });
        Ok(rows)
    }

    /// Deducts pairs that were listed in place of merging. Scanned ones are paid for in advance.
    pub fn charge(&self, pairs: usize) {
        if let Some(DeferredIndex { allowance, merging_cost: Some(_), .. }) = &self.deferred {
            let _ =
                allowance.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(pairs)));
        }
    }

    pub fn index_bytes(&self) -> usize {
        self.sources.iter().map(CandidateSource::bytes).sum()
    }

    /// The input row at a position.
    pub fn row_at(&self, position: usize) -> usize {
        match &self.store.order {
            Rows::Listed(order) => order[position] as usize,
            _ => position,
        }
    }

    /// The input rows at the positions that are set.
    pub fn rows_at(&self, positions: &SharedBitmap) -> impl Iterator<Item = usize> {
        (0..self.rows).filter(|&position| positions.get(position)).map(|at| self.row_at(at))
    }

    /// Turns a bitmap by position into one by input row.
    pub fn marks_by_row(&self, positions: &SharedBitmap) -> BooleanBuffer {
        let mut by_row = BooleanBufferBuilder::new(self.rows);
        by_row.append_n(self.rows, false);
        self.rows_at(positions).for_each(|row| by_row.set_bit(row, true));
        by_row.finish()
    }

    /// All the memory that the tables keep alive, including a match bit for each row.
    pub fn bytes(tables: &[&Self]) -> usize {
        let batches =
            tables.iter().flat_map(|table| &table.deferred).flat_map(|kept| &kept.batches);
        let stored = tables.iter().flat_map(|table| table.store.arrays());
        let own = |table: &&Self| {
            let is_listed = matches!(table.store.order, Rows::Listed(_));
            table.index_bytes()
                + usize::from(is_listed) * size_of::<u32>() * table.rows
                + table.widths.bytes()
                + table.rows / 8
        };
        array_bytes(stored.chain(batches.flat_map(RecordBatch::columns)))
            + tables.iter().map(own).sum::<usize>()
    }
}
