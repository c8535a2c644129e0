//! The tables of a build side that is in memory.
//!
//! Usually there is one. If its index is deferred, the first table scans until it has used up its
//! allowance of pairs, and then a second table is built with the index. Each table has its own
//! *positions* (its order of the build rows). So the matches are recorded separately for each, and
//! are merged when probing ends.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::shared::SharedWork;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::input::{BuildInput, BuildOutcome};
use crate::exec::build::pairs_or_states::Attempt;
use crate::exec::build::strategy::ProbeRows;
use crate::exec::build::table::JoinTable;
use crate::exec::join::Join;
use crate::exec::memory::Memory;
use crate::exec::metrics::Metrics;
use crate::kernels::Role;
use crate::tuning::Branch;

pub(crate) struct JoinTables {
    join: Arc<Join>,
    first: Arc<JoinTable>,
    /// The table with the deferred index, or the first table again if there was no memory for it.
    second: OnceLock<SharedWork<Arc<JoinTable>>>,
    memory: Arc<Memory>,
    threads: usize,
}

impl JoinTables {
    pub fn new(join: Arc<Join>, first: JoinTable, memory: Arc<Memory>, threads: usize) -> Self {
        memory.resize(JoinTable::bytes(&[&first]));
        Self { join, first: Arc::new(first), second: OnceLock::new(), memory, threads }
    }

    /// Returns a table, and how many of the batch's first rows to probe it with (at least one).
    pub async fn for_batch(
        &self,
        batch: &RecordBatch,
        metrics: &Metrics,
    ) -> Result<(Arc<JoinTable>, usize)> {
        if self.second.get().is_none()
            && let rows @ 1.. = self.first.afford(&self.join, batch)?
        {
            return Ok((Arc::clone(&self.first), rows));
        }
        let second = self.second.get_or_init(|| {
            let has_listed =
                self.first.deferred.as_ref().is_some_and(|own| own.merging_cost.is_some());
            if has_listed { Branch::ReductionAfterPairs } else { Branch::IndexAfterScan }.count();
            let (first, memory, threads) =
                (Arc::clone(&self.first), Arc::clone(&self.memory), self.threads);
            let input = BuildInput {
                join: Arc::clone(&self.join),
                batches: first.deferred.iter().flat_map(|kept| kept.batches.clone()).collect(),
                probe_sample: batch.clone(),
                probe_rows: ProbeRows::Many,
                attempt: if has_listed { Attempt::AfterFallback } else { Attempt::Final },
                memory: Some(Arc::clone(&memory)),
                metrics: metrics.clone(),
            };
            SharedWork::new(async move {
                let BuildOutcome::JoinTable(second) = input.build(threads).await? else {
                    memory.resize(JoinTable::bytes(&[&first]));
                    return Ok(first);
                };
                memory.resize(JoinTable::bytes(&[&first, &second]));
                Ok(Arc::from(second))
            })
        });
        Ok((Arc::clone(&*second.get().await?), batch.num_rows()))
    }

    /// Returns the last table, and its positions that matched in either table. Call it when all
    /// probing has ended.
    pub fn finish<'a>(&'a self, marks: &'a MatchedBuildRows) -> (&'a JoinTable, &'a SharedBitmap) {
        let second =
            self.second.get().and_then(SharedWork::peek).and_then(|built| built.as_ref().ok());
        let last: &JoinTable = second.map_or(&self.first, |second| second);
        let matched = marks.of_table(&self.join, last);
        if let Some(earlier) = marks.deferred.get().filter(|_| last.deferred.is_none()) {
            let by_row = self.first.marks_by_row(earlier);
            (0..last.rows)
                .filter(|&at| by_row.value(last.row_at(at)))
                .for_each(|at| matched.set(at));
        }
        (last, matched)
    }
}

/// The build rows that have matched in one execution. A bit stands for a position of a table, or
/// for a row number if the side is on disk.
#[derive(Default)]
pub(crate) struct MatchedBuildRows {
    /// The matches in a table with a deferred index.
    deferred: OnceLock<SharedBitmap>,
    /// The matches in any other table, or on disk.
    lasting: OnceLock<SharedBitmap>,
}

impl MatchedBuildRows {
    pub fn of_table(&self, join: &Join, table: &JoinTable) -> &SharedBitmap {
        let marks = if table.deferred.is_some() { &self.deferred } else { &self.lasting };
        marks.get_or_init(|| new_bitmap(join, table.rows))
    }

    pub fn of_rows(&self, join: &Join, rows: usize) -> &SharedBitmap {
        self.lasting.get_or_init(|| new_bitmap(join, rows))
    }
}

/// The bitmap has no bits unless the join needs to know which build rows match.
pub(crate) fn new_bitmap(join: &Join, rows: usize) -> SharedBitmap {
    SharedBitmap::new(if join.tracks(Role::Build) { rows } else { 0 })
}
