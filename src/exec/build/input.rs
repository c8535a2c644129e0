//! Builds a [`JoinTable`] from build rows, and spends only as much as the probe rows will repay.
//!
//! 1. Choose an access path by sampling, and group the rows by its equality keys.
//! 2. Choose the build strategy, and build the indexes if it says so.
//! 3. Compile the checks, and evaluate the build side's *slots* (the numbered expressions that the
//!    checks and the output read).
//! 4. Store the slots, if it pays in the order of the index.
//!
//! Memory is reserved before the grouping and before the indexes. If the pool refuses, the batches
//! are handed back untouched, so that the caller can spill them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

use super::candidate_source::CandidateSource;
use super::checks::Checks;
use super::grouped::GroupedRows;
use super::memory_estimate::{IndexMemoryEstimate, grouping_bytes};
use super::pairs_or_states::{Attempt, Fallback, cheapest};
use super::sampling;
use super::store::ColumnStore;
use super::strategy::{BuildStatistics, BuildStrategy, Indexing, ProbeRows};
use super::table::{DeferredIndex, JoinTable};
use crate::condition::{Hoisting, IndexScan, evaluate};
use crate::exec::join::Join;
use crate::exec::memory::Memory;
use crate::exec::metrics::Metrics;
use crate::exec::rows::Rows;
use crate::exec::widths::{Widths, is_copied};
use crate::kernels::PerRole;
use crate::kernels::Workers;
use crate::tuning::{ShortCut, Threshold};

/// Up to this many rows are built on the calling thread, which saves the hand-over to another.
const INLINE_ROWS: Threshold = Threshold::new(256, 8);
/// Each index scan of a union costs about as much as scanning this many more rows of a group.
const SCANNED_PER_BRANCH: usize = 8;

/// What a table is built from.
pub(crate) struct BuildInput {
    pub join: Arc<Join>,
    /// The build rows. There is at least one batch, and none is empty.
    pub batches: Vec<RecordBatch>,
    /// Probe rows to try the indexes on. There is at least one.
    pub probe_sample: RecordBatch,
    pub probe_rows: ProbeRows,
    pub attempt: Attempt,
    /// The reservation that covers the batches, and grows with the table. `None` if the caller has
    /// already reserved enough for the whole table.
    pub memory: Option<Arc<Memory>>,
    pub metrics: Metrics,
}

pub(crate) enum BuildOutcome {
    JoinTable(Box<JoinTable>),
    /// The pool had too little memory, so the batches are handed back.
    Refused(Vec<RecordBatch>),
}

impl BuildInput {
    /// Builds the table on threads that may block. Dropping the future stops them.
    pub async fn build(self, threads: usize) -> Result<BuildOutcome> {
        let workers = Workers::new(threads).for_rows(self.rows());
        if self.rows() <= INLINE_ROWS.get() {
            return self.build_with(&workers);
        }
        let _cancel = workers.cancel_on_drop();
        let built =
            SpawnedTask::spawn_blocking(move || self.build_with(&workers)).join_unwind().await;
        built.map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn reserve(&self, bytes: usize) -> bool {
        self.memory.as_ref().is_none_or(|memory| memory.try_grow(bytes))
    }

    fn build_with(self, workers: &Workers) -> Result<BuildOutcome> {
        let (join, metrics, rows) = (Arc::clone(&self.join), self.metrics.clone(), self.rows());
        let _timer = metrics.build_time.timer();
        let (chosen, fallback) = self.choose(&join)?;
        let Some((access_path, mut grouped)) = self.group(&join, chosen, workers)? else {
            return Ok(BuildOutcome::Refused(self.batches));
        };
        let index_scans = &join.access_paths[access_path].index_scans;
        let Some((strategy, search_bytes)) = self.strategy(&grouped)? else {
            return Ok(BuildOutcome::Refused(self.batches));
        };
        let searches = strategy.indexing == Indexing::Now;
        // Without an index or equality keys, an index scan narrows nothing, so the nested loop
        // runs.
        if !searches && index_scans.iter().any(|index_scan| index_scan.spec.equalities.is_empty()) {
            grouped.clear();
        }
        let mut finished = workers
            .map(grouped, &|grouped, workers| grouped.finish(searches, &self.batches, workers))?;
        let loops = |((source, order), index_scan): (&(CandidateSource, Rows), _)| {
            source.is_idle(index_scan) && order.len() == rows
        };
        if finished.iter().zip(index_scans).any(loops) {
            finished.clear();
        }
        let (sources, order) = share_positions(finished, rows);
        // About half of the indexes' reservation was scratch space.
        self.memory.iter().for_each(|memory| memory.shrink(search_bytes / 2));

        let checks_with = |hoisting| {
            Checks::new(&join, index_scans, &sources, hoisting, rows <= sampling::FEW_ROWS)
        };
        let hoists = strategy.hoisting == Hoisting::On && ShortCut::Hoisting.is_taken();
        let mut checks = checks_with(if hoists { Hoisting::On } else { Hoisting::Off })?;
        let columns = match self.evaluate_slots(&checks, workers) {
            Ok(columns) => columns,
            Err(_) => {
                // A hoisted expression failed, perhaps on a row that the condition guards.
                checks = checks_with(Hoisting::Off)?;
                self.evaluate_slots(&checks, workers)?
            }
        };
        let measured = columns.iter().enumerate().filter(|(slot, chunks)| {
            !checks.passed_slots.contains(slot) || is_copied(chunks[0].data_type())
        });
        let widths = Widths::of(
            measured.map(|(slot, chunks)| (&chunks[..], checks.are_checked.build[slot])),
            rows,
        );
        let chunk_rows: Vec<usize> = self.batches.iter().map(RecordBatch::num_rows).collect();
        let Self { batches, memory, .. } = self;
        let deferral = match (strategy.indexing, fallback) {
            (Indexing::AfterPairs(pairs), _) => Some((pairs, None)),
            (Indexing::Now, Some(fallback)) => Some((fallback.allowance, Some(fallback.per_row))),
            _ => None,
        };
        // Without a deferred index, the batches are dropped here, before any column is copied.
        let deferred = deferral.map(move |(pairs, merging_cost)| DeferredIndex {
            allowance: pairs.into(),
            merging_cost,
            batches,
        });
        let may_copy = |slot, bytes| {
            strategy.arranges
                && slot < checks.busy_slots
                && ShortCut::ArrangedColumns.is_taken()
                && memory.as_ref().is_none_or(|memory| memory.try_grow(bytes))
        };
        let store = ColumnStore::new(columns, &chunk_rows, order, may_copy, workers)?;
        let table = JoinTable { rows, access_path, sources, checks, store, widths, deferred };
        metrics.index_bytes.set_max(table.index_bytes());
        for source in &table.sources {
            metrics.occasional(format!("built_{}", source.name())).add(1);
        }
        Ok(BuildOutcome::JoinTable(Box::new(table)))
    }

    /// Returns the number of an access path.
    fn choose(&self, join: &Join) -> Result<(usize, Option<Fallback>)> {
        if !join.can_merge_matches() {
            return Ok((sampling::choose(join, &self.batches, &self.probe_sample)?, None));
        }
        let probe_rows = match self.probe_rows {
            ProbeRows::Exactly(rows) | ProbeRows::About(rows) => rows,
            ProbeRows::Many => self.rows(),
        };
        let sides =
            PerRole { build: &self.batches[..], probe: std::slice::from_ref(&self.probe_sample) };
        let probe_rows = probe_rows.max(self.probe_sample.num_rows());
        let best = cheapest(join, sides, probe_rows, self.attempt)?;
        Ok((best.access_path, best.fallback))
    }

    /// Groups the rows for each index scan of an access path, or of a simpler one if that will do.
    /// Returns the path's number and the groups, or `None` if there is no memory for them.
    fn group<'a>(
        &self,
        join: &'a Join,
        access_path: usize,
        workers: &Workers,
    ) -> Result<Option<(usize, Vec<GroupedRows<'a>>)>> {
        let index_scans = &join.access_paths[access_path].index_scans;
        if !self.reserve(grouping_bytes(index_scans, self.rows())) {
            return Ok(None);
        }
        let group = |index_scan: &'a IndexScan, workers: &Workers| {
            GroupedRows::new(index_scan, index_scan.spec.small_group(), &self.batches, workers)
        };
        // If the equality keys alone leave few pairs, an index for each branch of an `OR` cannot
        // pay.
        let keys = join.keys.build.len();
        if index_scans.len() > 1
            && let Some(plain) =
                join.access_paths.iter().position(|other| other.is_one_scan_on(keys))
        {
            let grouped = group(&join.access_paths[plain].index_scans[0], workers)?;
            if grouped.mean_group_rows() <= SCANNED_PER_BRANCH * index_scans.len()
                && ShortCut::KeysBeforeUnion.is_taken()
            {
                return Ok(Some((plain, vec![grouped])));
            }
        }
        Ok(Some((access_path, workers.map(index_scans.iter().collect(), &group)?)))
    }

    /// Returns the build strategy and the bytes that are reserved for its indexes, or `None` if the
    /// rows need an index and there is no memory for it.
    fn strategy(&self, grouped: &[GroupedRows]) -> Result<Option<(BuildStrategy, usize)>> {
        let statistics = BuildStatistics {
            build: &self.batches,
            grouped,
            probe_sample: &self.probe_sample,
            probe_rows: self.probe_rows,
            // A chunk of a spilled side is built only once, so a limit is no reason to defer.
            is_limited: self.join.downstream.is_limited && self.memory.is_some(),
        };
        let bytes = self.search_bytes(grouped);
        let Some(strategy) = statistics.strategy(|| self.reserve(bytes))? else { return Ok(None) };
        if let (Indexing::AfterPairs(_), Some(memory)) = (strategy.indexing, &self.memory) {
            memory.shrink(bytes);
        }
        let reserved = if strategy.indexing == Indexing::Now { bytes } else { 0 };
        Ok(Some((strategy, reserved)))
    }

    fn search_bytes(&self, grouped: &[GroupedRows]) -> usize {
        let indexed = grouped.iter().filter(|one| one.searchable_rows > 0 && self.memory.is_some());
        let bytes = |one: &GroupedRows| {
            let mut estimate = IndexMemoryEstimate::new(one.index_scan);
            self.batches.iter().for_each(|batch| estimate.add(batch));
            estimate.bytes(one.searchable_rows)
        };
        indexed.map(bytes).sum()
    }

    fn evaluate_slots(&self, checks: &Checks, workers: &Workers) -> Result<Vec<Vec<ArrayRef>>> {
        workers.map(checks.slots.build.iter().collect(), &|slot, workers| {
            workers.map(self.batches.iter().collect(), &|batch, _| evaluate(slot, batch))
        })
    }
}

/// Gives all sources one order for the column store: that of the first source, followed by the rows
/// that it left out. Each other source gets a mapping from its own positions to this order.
fn share_positions(
    finished: Vec<(CandidateSource, Rows)>,
    rows: usize,
) -> (Vec<CandidateSource>, Rows) {
    let (mut sources, orders): (Vec<CandidateSource>, Vec<Rows>) = finished.into_iter().unzip();
    let listed = |order: &Rows| {
        let mut listed = Vec::with_capacity(rows);
        order.append_to(&mut listed);
        listed
    };
    let mut order = orders.first().cloned().unwrap_or(Rows::Range(0..rows as u32));
    if order.len() < rows {
        let (mut all, mut is_placed) = (listed(&order), vec![false; rows]);
        all.iter().for_each(|&row| is_placed[row as usize] = true);
        all.extend((0..rows as u32).filter(|&row| !is_placed[row as usize]));
        order = Rows::Listed(all.into());
    }
    debug_assert_eq!(order.len(), rows, "each build row has exactly one position");
    if sources.len() > 1 {
        let mut position_of = vec![0; rows];
        listed(&order).into_iter().zip(0..).for_each(|(row, at)| position_of[row as usize] = at);
        for (source, own) in sources.iter_mut().zip(&orders).skip(1) {
            source.positions =
                Some(listed(own).iter().map(|&row| position_of[row as usize]).collect());
        }
    }
    (sources, order)
}
