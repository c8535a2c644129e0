//! Joins one probe batch with a table, a bounded step at a time.

use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::{BooleanBuffer, ScalarBuffer};
use datafusion::common::{Result, internal_datafusion_err};

use super::output::Output;
use super::pairs::Pairs;
use crate::condition::Check;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::sampling::filters_poorly;
use crate::exec::build::table::Table;
use crate::exec::join::Join;
use crate::exec::keys::{evaluate, evaluate_keys};
use crate::exec::metrics::Metrics;
use crate::exec::rows::Rows;
use crate::index::{AllPairs, Candidates, Cursor, Demand, KeyBatch, Role, Run};

/// How many rows of the other side a row with a failed key is tried against.
const SUSPECT_PARTNERS: usize = 1024;
/// With fewer broadcast rows, an index and the loop both cost next to nothing.
const WORTH_SPOT_CHECKING: usize = 256;

/// One source of candidates, and what they must be checked for.
struct Search<'a> {
    cursor: Box<dyn Cursor + 'a>,
    check: &'a Check,
    positions: Option<&'a ScalarBuffer<u32>>,
    has_more: bool,
}

/// What a partition carries from one probe batch to the next.
pub(crate) struct Scratch {
    candidates: Candidates,
    chunk_pairs: usize,
    /// Positions that this partition has marked as matched.
    covered: Range<u32>,
}

impl Scratch {
    /// For one table only.
    pub fn new(batch_size: usize) -> Self {
        let chunk_pairs = batch_size.clamp(1024, 1 << 16);
        Self { candidates: Candidates::new(chunk_pairs - 32), chunk_pairs, covered: 0..0 }
    }
}

/// The rows that have had a match. Each side is kept up only if the join needs to know.
pub(crate) struct Matched<'a> {
    pub probe: &'a mut [bool],
    /// By position.
    pub broadcast: &'a SharedBitmap,
}

pub(crate) struct Probe<'a> {
    join: &'a Join,
    table: &'a Table,
    batch: &'a RecordBatch,
    metrics: &'a Metrics,
    /// The probe side's slots; a hoisted one is missing if it failed.
    slots: Vec<Option<ArrayRef>>,
    /// The current one is last.
    searches: Vec<Search<'a>>,
    matched: Matched<'a>,
}

impl<'a> Probe<'a> {
    pub fn start(
        join: &'a Join,
        table: &'a Table,
        batch: &'a RecordBatch,
        matched: Matched<'a>,
        metrics: &'a Metrics,
    ) -> Result<Self> {
        let slots: Vec<_> =
            table.probe_slots.iter().map(|slot| evaluate(slot, batch).ok()).collect();
        let checks =
            if slots.iter().all(Option::is_some) { &table.hoisted } else { &table.unhoisted };
        let mut probe = Self { join, table, batch, metrics, slots, searches: vec![], matched };

        let mut suspects = vec![];
        let keys =
            table.passes.iter().map(|pass| evaluate_keys(&pass.probe_keys, batch, &mut suspects));
        let keys: Vec<KeyBatch> = keys.collect::<Result<_>>()?;
        probe.raise_unguarded_errors(&suspects)?;

        let may_loop = table.rows >= WORTH_SPOT_CHECKING
            && checks.whole.is_cheap()
            && !checks.remainders.iter().all(Check::accepts_all);
        let indexes = table.passes.iter().map(|pass| &pass.index).zip(&keys);
        if !(may_loop && filters_poorly(indexes, table.rows)?) {
            let passes = table.passes.iter().zip(&keys).zip(&checks.remainders).rev();
            let searches = passes.map(|((pass, keys), check)| {
                let cursor = pass.index.cursor(keys).ok()?;
                Some(Search { cursor, check, positions: pass.positions.as_ref(), has_more: true })
            });
            // A bad pattern stops an index. The loop raises the error only where the condition does.
            probe.searches = searches.collect::<Option<_>>().unwrap_or_default();
        }
        if probe.searches.is_empty() {
            let cursor = Box::new(AllPairs::new(batch.num_rows(), table.rows, join.stops_early()));
            probe.searches.push(Search {
                cursor,
                check: &checks.whole,
                positions: None,
                has_more: true,
            });
        }
        Ok(probe)
    }

    /// An index skips a row whose key fails, which should not hide a plain mistake in the data.
    fn raise_unguarded_errors(&self, probe_suspects: &[usize]) -> Result<()> {
        let partners = |rows: usize| 0..rows.min(SUSPECT_PARTNERS) as u32;
        let of_probe = probe_suspects.iter().map(|&row| Run {
            probe: row as u32..row as u32 + 1,
            broadcast: partners(self.table.rows),
        });
        let of_broadcast = self.table.suspects.iter().map(|&position| Run {
            probe: partners(self.batch.num_rows()),
            broadcast: position..position + 1,
        });
        for pairs in of_probe.chain(of_broadcast).map(Pairs::of_run) {
            self.check(&self.table.unhoisted.whole, &pairs)?;
        }
        Ok(())
    }

    /// Handles one chunk of pairs or one run. Returns whether there is more to do.
    pub fn step(&mut self, scratch: &mut Scratch, output: &mut Output) -> Result<bool> {
        let Some(search) = self.searches.last_mut() else {
            output.flush(self.table, self.batch)?;
            return Ok(false);
        };
        let (check, positions) = (search.check, search.positions);
        let Scratch { candidates, chunk_pairs, covered } = scratch;
        let stops_early = self.join.stops_early();
        let mut pairs = if candidates.pair_count() > 0 {
            let (probe, broadcast) = candidates.pairs();
            let pairs = Pairs::listed(probe, broadcast);
            candidates.clear_pairs();
            pairs
        } else if let Some(run) = candidates.runs.last_mut() {
            // Only marking a run costs little, however long it is.
            let is_only_marked =
                stops_early.is_some() && check.accepts_all() && positions.is_none();
            let front = if is_only_marked { None } else { run.split_front(*chunk_pairs) };
            let whole = run.clone();
            Pairs::of_run(front.unwrap_or_else(|| candidates.runs.pop().unwrap_or(whole)))
        } else if search.has_more {
            let settles = stops_early == Some(Role::Probe);
            let settled = if settles { &*self.matched.probe } else { &[] };
            let demand = Demand { settled, first_only: settles && check.accepts_all() };
            search.has_more = search.cursor.fill(demand, candidates);
            candidates.runs.reverse();
            return Ok(true);
        } else {
            self.searches.pop();
            return Ok(true);
        };
        if let Some(positions) = positions {
            pairs.broadcast = pairs.broadcast.mapped(positions);
        }
        if !check.accepts_all() {
            let Some(open) = self.unsettled(pairs) else { return Ok(true) };
            self.metrics.candidates.add(open.len());
            pairs = open.filter(&self.check(check, &open)?);
        } else {
            self.metrics.candidates.add(pairs.len());
        }
        if pairs.len() > 0 {
            self.metrics.matches.add(pairs.len());
            self.mark(&pairs, covered);
            if self.join.emits_pairs {
                output.push_pairs(&pairs, self.table, self.batch)?;
            }
        }
        Ok(true)
    }

    /// Drops pairs whose row has had the one match that it needs, where that is quick to see.
    fn unsettled(&self, pairs: Pairs) -> Option<Pairs> {
        let Some(role) = self.join.stops_early() else { return Some(pairs) };
        let is_settled = |row: u32| match role {
            Role::Probe => self.matched.probe[row as usize],
            Role::Broadcast => self.matched.broadcast.get(row as usize),
        };
        match &pairs[role] {
            Rows::Repeated { row, .. } => (!is_settled(*row)).then_some(pairs),
            Rows::Range(rows) if role == Role::Broadcast => {
                (!self.matched.broadcast.has_all(rows.start as usize..rows.end as usize))
                    .then_some(pairs)
            }
            Rows::Range(rows) => (!rows.clone().all(is_settled)).then_some(pairs),
            Rows::Listed(rows) => {
                let open = pairs
                    .filter(&BooleanBuffer::collect_bool(rows.len(), |at| !is_settled(rows[at])));
                (open.len() > 0).then_some(open)
            }
        }
    }

    fn check(&self, check: &Check, pairs: &Pairs) -> Result<BooleanBuffer> {
        let inputs = |role, slot: usize| {
            pairs[role].input(|rows| match (role, self.slots.get(slot)) {
                (Role::Broadcast, _) => self.table.store.gather(slot, rows),
                (Role::Probe, Some(Some(column))) => rows.gather(column),
                (Role::Probe, _) => {
                    Err(internal_datafusion_err!("a join's check read a failed slot"))
                }
            })
        };
        check.evaluate(&inputs, BooleanBuffer::new_set(pairs.len()))
    }

    fn mark(&mut self, pairs: &Pairs, covered: &mut Range<u32>) {
        if self.join.tracks(Role::Probe) {
            match &pairs.probe {
                Rows::Repeated { row, .. } => self.matched.probe[*row as usize] = true,
                Rows::Range(rows) => {
                    self.matched.probe[rows.start as usize..rows.end as usize].fill(true)
                }
                Rows::Listed(rows) => {
                    rows.iter().for_each(|&row| self.matched.probe[row as usize] = true)
                }
            }
        }
        if !self.join.tracks(Role::Broadcast) {
            return;
        }
        let matched = self.matched.broadcast;
        let set_range = |start: u32, end: u32| matched.set_range(start as usize..end as usize);
        match &pairs.broadcast {
            Rows::Repeated { row, .. } => matched.set(*row as usize),
            Rows::Listed(rows) => rows.iter().for_each(|&row| matched.set(row as usize)),
            // The runs of one inequality overlap, and would set the same bits again and again.
            Rows::Range(rows) if rows.start <= covered.end && covered.start <= rows.end => {
                set_range(rows.start, covered.start);
                set_range(covered.end, rows.end);
                *covered = rows.start.min(covered.start)..rows.end.max(covered.end);
            }
            Rows::Range(rows) => {
                set_range(rows.start, rows.end);
                if rows.len() > covered.len() {
                    *covered = rows.clone();
                }
            }
        }
    }
}
