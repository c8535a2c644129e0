//! Builds a table from broadcast rows, with as much effort as the probe rows will repay.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

use super::checks::Checks;
use super::finder::Finder;
use super::footprint::{SearchFootprint, grouping_bytes};
use super::grouped::Grouped;
use super::sampling;
use super::store::Store;
use super::table::{Provisional, Table};
use crate::condition::Hoisting;
use crate::exec::join::Join;
use crate::exec::keys::evaluate;
use crate::exec::memory::Memory;
use crate::exec::metrics::Metrics;
use crate::exec::rows::Rows;
use crate::tuning::{ShortCut, Threshold};
use crate::workers::Workers;

/// So few rows are indexed on the spot, without the cost of another thread.
const INLINE_ROWS: Threshold = Threshold::new(256, 8);
/// An index over so few rows costs too little to think about.
const ALWAYS_INDEXED_ROWS: Threshold = Threshold::new(4096, 16);
/// Keeps the choice of an effort far cheaper than any effort.
const ROWS_PER_SAMPLED: usize = 8;
/// Indexing a row costs about as much as scanning this many pairs in groups, or in the loop.
const GROUPED_PAIRS_PER_ROW: usize = 12;
const LOOPED_PAIRS_PER_ROW: usize = 32;
/// If there is no memory for an index, scanning groups up to this size is faster than spilling.
const SCANNED_IF_SHORT_OF_MEMORY: u32 = 64;

/// What a table is built from.
pub(crate) struct Material {
    pub join: Arc<Join>,
    /// At least one, and none is empty.
    pub batches: Vec<RecordBatch>,
    /// Rows to try the indexes on. Not empty.
    pub probe_sample: RecordBatch,
    /// How many probe rows to expect. With `None`, every large group is indexed.
    pub probe_rows: Option<usize>,
    /// It holds the batches. `None` if there is a reservation for the whole table.
    pub memory: Option<Arc<Memory>>,
    pub metrics: Metrics,
}

pub(crate) enum Built {
    Table(Box<Table>),
    /// The pool had too little memory. These are the batches.
    Refused(Vec<RecordBatch>),
}

/// How much is done ahead of the probing.
struct Effort {
    searches: bool,
    /// The pairs that a provisional table may scan.
    allowance: Option<usize>,
    hoisting: Hoisting,
    arranges: bool,
    search_bytes: usize,
}

impl Material {
    /// Builds on threads that may block. Dropping the future stops them.
    pub async fn build(self, threads: usize) -> Result<Built> {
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

    fn build_with(self, workers: &Workers) -> Result<Built> {
        let (join, metrics, rows) = (Arc::clone(&self.join), self.metrics.clone(), self.rows());
        let _timer = metrics.build_time.timer();
        let access = sampling::choose(&join, &self.batches, &self.probe_sample)?;
        let passes = &join.accesses[access].passes;
        if !self.reserve(grouping_bytes(passes, rows)) {
            return Ok(Built::Refused(self.batches));
        }
        let mut grouped = workers.map(passes.iter().collect(), &|pass, workers| {
            Grouped::new(pass, pass.spec.small_group(), &self.batches, workers)
        })?;
        let Some(effort) = self.effort(&grouped)? else { return Ok(Built::Refused(self.batches)) };
        if !effort.searches && passes.iter().any(|pass| pass.spec.equalities.is_empty()) {
            grouped.clear();
        }
        let mut finished = workers.map(grouped, &|grouped, workers| {
            grouped.finish(effort.searches, &self.batches, workers)
        })?;
        let loops = |((finder, order), pass): (&(Finder, Rows), _)| {
            finder.is_idle(pass) && order.len() == rows
        };
        if finished.iter().zip(passes).any(loops) {
            finished.clear();
        }
        let (finders, order) = share_positions(finished, rows);
        // About half of it was scratch space.
        self.memory.iter().for_each(|memory| memory.shrink(effort.search_bytes / 2));

        let checks_with =
            |hoisting| Checks::new(&join, passes, &finders, hoisting, rows <= sampling::FEW_ROWS);
        let hoists = effort.hoisting == Hoisting::On && ShortCut::Hoisting.is_taken();
        let mut checks = checks_with(if hoists { Hoisting::On } else { Hoisting::Off })?;
        let columns = match self.evaluate_slots(&checks, workers) {
            Ok(columns) => columns,
            Err(_) => {
                checks = checks_with(Hoisting::Off)?;
                self.evaluate_slots(&checks, workers)?
            }
        };
        let chunk_rows: Vec<usize> = self.batches.iter().map(RecordBatch::num_rows).collect();
        let Self { batches, memory, .. } = self;
        let provisional = match effort.allowance {
            Some(pairs) => Some(Provisional { allowance: pairs.into(), batches }),
            None => {
                drop(batches);
                None
            }
        };
        let may_copy = |slot, bytes| {
            effort.arranges
                && slot < checks.busy_slots
                && ShortCut::ArrangedColumns.is_taken()
                && memory.as_ref().is_none_or(|memory| memory.try_grow(bytes))
        };
        let store = Store::new(columns, &chunk_rows, order, may_copy, workers)?;
        let table = Table { rows, access, finders, checks, store, provisional };
        metrics.index_bytes.set_max(table.index_bytes());
        for finder in &table.finders {
            metrics.occasional(format!("built_{}", finder.kind())).add(1);
        }
        Ok(Built::Table(Box::new(table)))
    }

    /// `None` if the rows need an index, and there is no memory for it.
    fn effort(&self, grouped: &[Grouped]) -> Result<Option<Effort>> {
        let mut effort = Effort {
            searches: true,
            allowance: None,
            hoisting: Hoisting::On,
            arranges: true,
            search_bytes: self.search_bytes(grouped),
        };
        if !self.reserve(effort.search_bytes) {
            let is_short = |one: &Grouped| one.largest_group() <= SCANNED_IF_SHORT_OF_MEMORY;
            let scans = grouped.iter().all(is_short);
            return Ok(scans.then_some(Effort { searches: false, search_bytes: 0, ..effort }));
        }
        let Some(probe_rows) = self.probe_rows.filter(|_| self.rows() > ALWAYS_INDEXED_ROWS.get())
        else {
            return Ok(Some(effort));
        };
        let sampled = self.probe_sample.num_rows().min(self.rows() / ROWS_PER_SAMPLED);
        let (sample, scale) =
            (self.probe_sample.slice(0, sampled), probe_rows as f64 / sampled as f64);
        let (mut pairs, mut searchable_pairs, mut index_cost) = (0.0, 0.0, 0);
        for one in grouped {
            let pairing = one.pairing(&sample)?;
            pairs += scale * pairing.all as f64;
            searchable_pairs += scale * pairing.searchable as f64;
            let is_looped = one.pass.spec.equalities.is_empty();
            let per_row = if is_looped { LOOPED_PAIRS_PER_ROW } else { GROUPED_PAIRS_PER_ROW };
            index_cost += per_row * one.searchable_rows;
        }
        let is_limited = self.join.downstream.is_limited;
        if grouped.iter().map(|one| one.searchable_rows).sum::<usize>() > ALWAYS_INDEXED_ROWS.get()
            && (is_limited || searchable_pairs < index_cost as f64)
            && ShortCut::DeferredIndex.is_taken()
        {
            self.memory.iter().for_each(|memory| memory.shrink(effort.search_bytes));
            effort =
                Effort { searches: false, allowance: Some(index_cost), search_bytes: 0, ..effort };
        }
        let reads_few_rows = !grouped.is_empty() && pairs < self.rows() as f64 / 2.0;
        let may_stop_soon = is_limited && effort.allowance.is_some();
        if reads_few_rows || may_stop_soon {
            effort.hoisting = Hoisting::Off;
        }
        effort.arranges = !may_stop_soon;
        Ok(Some(effort))
    }

    fn search_bytes(&self, grouped: &[Grouped]) -> usize {
        let searched =
            grouped.iter().filter(|one| one.searchable_rows > 0 && self.memory.is_some());
        let bytes = |one: &Grouped| {
            let mut footprint = SearchFootprint::new(one.pass);
            self.batches.iter().for_each(|batch| footprint.add(batch));
            footprint.bytes(one.searchable_rows)
        };
        searched.map(bytes).sum()
    }

    fn evaluate_slots(&self, checks: &Checks, workers: &Workers) -> Result<Vec<Vec<ArrayRef>>> {
        workers.map(checks.slots.broadcast.iter().collect(), &|slot, workers| {
            workers.map(self.batches.iter().collect(), &|batch, _| evaluate(slot, batch))
        })
    }
}

/// The store takes the first finder's order, followed by the rows that it left out.
fn share_positions(finished: Vec<(Finder, Rows)>, rows: usize) -> (Vec<Finder>, Rows) {
    let (mut finders, orders): (Vec<Finder>, Vec<Rows>) = finished.into_iter().unzip();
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
    if finders.len() > 1 {
        let mut position_of = vec![0; rows];
        listed(&order).into_iter().zip(0..).for_each(|(row, at)| position_of[row as usize] = at);
        for (finder, own) in finders.iter_mut().zip(&orders).skip(1) {
            finder.positions =
                Some(listed(own).iter().map(|&row| position_of[row as usize]).collect());
        }
    }
    (finders, order)
}
