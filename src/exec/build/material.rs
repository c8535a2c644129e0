//! Builds a table from broadcast rows, with as much effort as the probe rows will repay.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

use super::checks::Checks;
use super::effort::{Effort, Evidence, ProbeRows};
use super::finder::Finder;
use super::footprint::{SearchFootprint, grouping_bytes};
use super::grouped::Grouped;
use super::sampling;
use super::store::Store;
use super::table::{Provisional, Table};
use crate::condition::{Hoisting, Pass};
use crate::exec::join::Join;
use crate::exec::keys::evaluate;
use crate::exec::memory::Memory;
use crate::exec::metrics::Metrics;
use crate::exec::rows::Rows;
use crate::exec::widths::{Widths, is_copied};
use crate::tuning::{ShortCut, Threshold};
use crate::workers::Workers;

/// So few rows are indexed on the spot, without the cost of another thread.
const INLINE_ROWS: Threshold = Threshold::new(256, 8);
/// Another pass of a union costs about as much as scanning so many more rows of each group.
const SCANNED_PER_PASS: usize = 8;
/// If there is no memory for an index, scanning groups up to this size is faster than spilling.
const SCANNED_IF_SHORT_OF_MEMORY: u32 = 64;

/// What a table is built from.
pub(crate) struct Material {
    pub join: Arc<Join>,
    /// At least one, and none is empty.
    pub batches: Vec<RecordBatch>,
    /// Rows to try the indexes on. Not empty.
    pub probe_sample: RecordBatch,
    pub probe_rows: ProbeRows,
    /// It holds the batches. `None` if there is a reservation for the whole table.
    pub memory: Option<Arc<Memory>>,
    pub metrics: Metrics,
}

pub(crate) enum Built {
    Table(Box<Table>),
    /// The pool had too little memory. These are the batches.
    Refused(Vec<RecordBatch>),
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
        let Some((access, mut grouped)) = self.group(&join, workers)? else {
            return Ok(Built::Refused(self.batches));
        };
        let passes = &join.accesses[access].passes;
        let Some((effort, search_bytes)) = self.effort(&grouped)? else {
            return Ok(Built::Refused(self.batches));
        };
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
        self.memory.iter().for_each(|memory| memory.shrink(search_bytes / 2));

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
        let measured = columns.iter().enumerate().filter(|(slot, chunks)| {
            !checks.passed_slots.contains(slot) || is_copied(chunks[0].data_type())
        });
        let widths = Widths::of(
            measured.map(|(slot, chunks)| (&chunks[..], checks.are_checked.broadcast[slot])),
            rows,
        );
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
        let table = Table { rows, access, finders, checks, store, widths, provisional };
        metrics.index_bytes.set_max(table.index_bytes());
        for finder in &table.finders {
            metrics.occasional(format!("built_{}", finder.kind())).add(1);
        }
        Ok(Built::Table(Box::new(table)))
    }

    /// Chooses an access, and groups the rows for its passes. `None` if there is no memory for that.
    fn group<'a>(
        &self,
        join: &'a Join,
        workers: &Workers,
    ) -> Result<Option<(usize, Vec<Grouped<'a>>)>> {
        let access = sampling::choose(join, &self.batches, &self.probe_sample)?;
        let passes = &join.accesses[access].passes;
        if !self.reserve(grouping_bytes(passes, self.rows())) {
            return Ok(None);
        }
        let group = |pass: &'a Pass, workers: &Workers| {
            Grouped::new(pass, pass.spec.small_group(), &self.batches, workers)
        };
        // Where the equality keys leave few pairs, an index for each alternative is pure cost.
        let keys = join.keys.broadcast.len();
        if passes.len() > 1
            && let Some(plain) = join.accesses.iter().position(|other| other.is_one_pass_on(keys))
        {
            let grouped = group(&join.accesses[plain].passes[0], workers)?;
            if grouped.mean_group_rows() <= SCANNED_PER_PASS * passes.len()
                && ShortCut::KeysBeforeUnion.is_taken()
            {
                return Ok(Some((plain, vec![grouped])));
            }
        }
        Ok(Some((access, workers.map(passes.iter().collect(), &group)?)))
    }

    /// With the bytes reserved for it. `None` if the rows need an index, and there is no memory for it.
    fn effort(&self, grouped: &[Grouped]) -> Result<Option<(Effort, usize)>> {
        let evidence = Evidence {
            held: &self.batches,
            grouped,
            probe_sample: &self.probe_sample,
            probe_rows: self.probe_rows,
            // A chunk of a spilled side is built only once, so it cannot wait and see.
            is_limited: self.join.downstream.is_limited && self.memory.is_some(),
        };
        let effort = evidence.effort()?;
        if !effort.searches && effort.allowance.is_none() {
            return Ok(Some((effort, 0)));
        }
        // A deferred index must fit too, since it is then too late to spill.
        let bytes = self.search_bytes(grouped);
        if !self.reserve(bytes) {
            let is_short = |one: &Grouped| one.largest_group() <= SCANNED_IF_SHORT_OF_MEMORY;
            let is_settled = matches!(self.probe_rows, ProbeRows::Exactly(_))
                && !effort.searches
                && !evidence.is_limited;
            let scans = is_settled || grouped.iter().all(is_short);
            return Ok(scans.then_some((Effort { searches: false, allowance: None, ..effort }, 0)));
        }
        let unused = if effort.searches { 0 } else { bytes };
        self.memory.iter().for_each(|memory| memory.shrink(unused));
        Ok(Some((effort, bytes - unused)))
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
