//! Joins one probe batch with a table. This is the operator's inner loop.
//!
//! ```text
//! cursor ─► candidates ─► drop settled rows ─► check ─► record the matched rows ─► sink
//! ```
//!
//! The *candidates* are pairs of a probe row and a *position* (a build row's place in the table's
//! order). They come from the table's index scans or from the nested loop, as a list or as a *run*
//! (one row against a range of rows). A row is *settled* once a semi, anti or mark join has found
//! its first match.
//!
//! Each [`Probe::step`] handles a bounded number of pairs and bytes, so that the caller can emit
//! output and yield between steps.
//!
//! Probe rows are searched in the order in which they come. Sorting them would make the index's
//! reads more local, but saves too little to repay the sort.

use std::mem::take;
use std::ops::Range;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::{BooleanBuffer, ScalarBuffer};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::pairs::Pairs;
use super::sink::{Sides, Sink};
use super::slow_join_warning::SlowJoinWarning;
use crate::condition::{Check, Hoisting, evaluate_live};
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::sampling::filters_poorly;
use crate::exec::build::table::JoinTable;
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::exec::rows::Rows;
use crate::exec::widths::{Widths, is_copied};
use crate::index::{AllPairs, Candidates, Cursor, Demand};
use crate::kernels::{Role, bits_where};
use crate::tuning::{ShortCut, Threshold};

/// A smaller chunk of pairs would not repay the set-up of its check.
const MIN_CHUNK_PAIRS: Threshold = Threshold::new(1024, 128);

/// A cursor, and the check that its candidates must pass.
struct OpenCursor<'a> {
    cursor: Box<dyn Cursor + 'a>,
    check: &'a Check,
    /// The mappings that lead from the cursor's positions to the column store's, in order.
    mappings: Vec<&'a ScalarBuffer<u32>>,
    is_ordered: bool,
    has_more: bool,
}

/// What a partition carries from one probe batch to the next.
pub(crate) struct Scratch {
    candidates: Candidates,
    chunk_pairs: usize,
    /// A range of positions that this partition has already marked as matched.
    covered: Range<u32>,
    /// How many probe rows a top k reduces at a time. It adapts to what earlier rows have kept.
    pub piece_rows: usize,
}

impl Scratch {
    /// A `Scratch` must be used with one table only, since it remembers positions.
    pub fn new(batch_size: usize) -> Self {
        let chunk_pairs = batch_size.clamp(MIN_CHUNK_PAIRS.get(), 1 << 16);
        Self {
            candidates: Candidates::new(chunk_pairs - 32),
            chunk_pairs,
            covered: 0..0,
            piece_rows: usize::MAX,
        }
    }

    /// Drops the candidates that are left if a probe is given up.
    pub fn clear(&mut self) {
        self.candidates.clear_pairs();
        self.candidates.runs.clear();
    }
}

/// The rows that have had a match. The flags of a side are complete only if the join tracks it.
pub(crate) struct Matched<'a> {
    pub probe: &'a mut [bool],
    /// A bit for each position.
    pub build: &'a SharedBitmap,
}

/// The join of one probe batch with a table, in progress.
pub(crate) struct Probe<'a> {
    join: &'a Join,
    sides: Sides<'a>,
    metrics: &'a Metrics,
    /// The cursors that are not exhausted, with the current one last.
    cursors: Vec<OpenCursor<'a>>,
    /// Candidates of the current cursor that were too wide for the last step. They are mapped
    /// already.
    excess: Option<Pairs>,
    /// Matches that the sink has yet to take, in pieces of bounded bytes. The next piece is last.
    waiting: Vec<Pairs>,
    matched: Matched<'a>,
    /// This count and `matches` start again at each `report`.
    candidates: usize,
    matches: usize,
}

impl<'a> Probe<'a> {
    /// Opens the cursors, and evaluates the probe side's slots (the expressions that are read from
    /// it). With `scans`, whole groups are scanned and their index is bypassed.
    pub fn start(
        join: &'a Join,
        table: &'a JoinTable,
        batch: &'a RecordBatch,
        matched: Matched<'a>,
        metrics: &'a Metrics,
        scans: bool,
    ) -> Result<Self> {
        let (checks, rows) = (&table.checks, batch.num_rows());
        let loops = table.index_scans(join).next().is_none()
            || checks.may_loop
                && filters_poorly(
                    table.index_scans(join),
                    checks.of_loop(Hoisting::On)?,
                    batch,
                    table.rows,
                )?
                && ShortCut::LoopOverIndex.is_taken();
        let is_hoisted = !checks.slots.probe.iter().all(|slot| slot.is::<Column>());
        let mut live = vec![false; if is_hoisted && !loops { rows } else { 0 }];
        let mut found = vec![];
        for (nth, (index_scan, source)) in table.index_scans(join).enumerate().filter(|_| !loops) {
            let of_index_scan = source.find(index_scan, batch, &mut live, scans)?;
            found.extend(of_index_scan.into_iter().map(|one| (nth, source, one)));
        }
        let live = if live.is_empty() { BooleanBuffer::new_set(rows) } else { packed(&live) };
        let slots = checks.slots.probe.iter().map(|slot| evaluate_live(slot, batch, &live).ok());
        let slots: Vec<_> = slots.collect();
        // A precomputed slot may fail on a row that the condition guards. The plain checks avoid
        // it.
        let hoisting = if slots.iter().all(Option::is_some) { Hoisting::On } else { Hoisting::Off };

        let mut cursors = vec![];
        for (nth, source, one) in found.into_iter().rev() {
            let check = checks.of_index_scan(nth, one.recheck, hoisting)?;
            let mappings = one.positions.into_iter().chain(&source.positions).collect();
            cursors.push(OpenCursor {
                cursor: one.cursor,
                check,
                mappings,
                is_ordered: one.is_ordered,
                has_more: true,
            });
        }
        if loops {
            let check = checks.of_loop(hoisting)?;
            let cursor = Box::new(AllPairs::new(
                rows,
                table.rows,
                join.stops_early(),
                check.outer_loop_side(),
            ));
            cursors.push(OpenCursor {
                cursor,
                check,
                mappings: vec![],
                is_ordered: false,
                has_more: true,
            });
        }
        let outputs = join.output_columns(Role::Probe).map(|column| batch.column(column));
        let outputs = outputs.filter(|own| is_copied(own.data_type())).map(|own| (own, false));
        let computed = slots.iter().zip(&checks.are_checked.probe);
        let computed =
            computed.filter_map(|(slot, &is_checked)| Some((slot.as_ref()?, is_checked)));
        let measured = computed
            .chain(outputs)
            .map(|(own, is_checked)| (std::slice::from_ref(own), is_checked));
        let widths = Widths::of(measured, rows);
        Ok(Self {
            join,
            sides: Sides { table, batch, slots, widths },
            excess: None,
            waiting: vec![],
            metrics,
            cursors,
            matched,
            candidates: 0,
            matches: 0,
        })
    }

    /// Handles one chunk of pairs or one run. Returns whether there is more to do.
    pub fn step(&mut self, scratch: &mut Scratch, sink: &mut dyn Sink) -> Result<bool> {
        if let Some(pairs) = self.waiting.pop() {
            sink.take(pairs, &self.sides)?;
            return Ok(true);
        }
        let Some(current) = self.cursors.last_mut() else {
            sink.finish(&self.sides)?;
            return Ok(false);
        };
        let (check, is_ordered) = (current.check, current.is_ordered);
        let Scratch { candidates, chunk_pairs, covered, .. } = scratch;
        let stops_early = self.join.stops_early();
        // A run that is only marked as matched costs little however long it is, so it is not cut.
        let is_only_marked =
            stops_early.is_some() && check.accepts_all() && current.mappings.is_empty();
        let is_mapped = self.excess.is_some();
        let mut pairs = if let Some(excess) = self.excess.take() {
            excess
        } else if candidates.pair_count() > 0 {
            let (probe, build) = candidates.pairs();
            let pairs = Pairs::listed(probe, build);
            candidates.clear_pairs();
            pairs
        } else if let Some(run) = candidates.runs.last_mut() {
            let front = if is_only_marked { None } else { run.split_front(*chunk_pairs) };
            let whole = run.clone();
            Pairs::of_run(front.unwrap_or_else(|| candidates.runs.pop().unwrap_or(whole)))
        } else if current.has_more {
            if let Some(partials) = current.cursor.next_aggregates()? {
                let probe = Rows::Listed(partials.rows.clone().into()).simplified();
                // Without representatives, nothing reads the build side of a set.
                let build = partials.representatives.as_ref().map_or(probe.clone(), |positions| {
                    let own = Rows::Listed(positions.clone().into());
                    current.mappings.iter().fold(own, |rows, mapping| rows.mapped(mapping))
                });
                partials.rows.iter().for_each(|&row| self.matched.probe[row as usize] = true);
                self.candidates += partials.scanned;
                self.matches += partials.matches.iter().sum::<i64>() as usize;
                if !partials.rows.is_empty() {
                    sink.take_aggregates(Pairs { probe, build }, partials, &self.sides)?;
                }
                return Ok(true);
            }
            let demand = match stops_early {
                Some(Role::Probe) => Demand {
                    settled: self.matched.probe,
                    first_only: check.accepts_all(),
                    ..Demand::default()
                },
                _ => sink.demand(),
            };
            current.has_more = current.cursor.fill(demand, candidates)?;
            candidates.runs.reverse();
            return Ok(true);
        } else {
            self.cursors.pop();
            return Ok(true);
        };
        for mapping in current.mappings.iter().filter(|_| !is_mapped) {
            pairs.build = pairs.build.mapped(mapping);
        }
        if !check.accepts_all() {
            self.excess = self.sides.split_off_excess(&mut pairs, |own| &own.candidates);
        }
        // A top k must learn how many ordered candidates failed, to know whether to ask for more.
        let may_need_more = is_ordered && (!check.accepts_all() || sink.demand().with_ties);
        let proposed = may_need_more.then(|| pairs.probe.clone());
        if !check.accepts_all() {
            let Some(open) = self.unsettled(pairs) else { return Ok(true) };
            self.candidates += open.len();
            pairs = open.filter(&self.check(check, &open)?);
        } else {
            self.candidates += pairs.len();
        }
        if let Some(proposed) = proposed {
            sink.count_ordered(&proposed, &pairs.probe);
        }
        if pairs.len() > 0 {
            self.matches += pairs.len();
            self.mark(&pairs, covered);
            if self.join.emits_pairs {
                while let Some(rest) = self.sides.split_off_excess(&mut pairs, |own| &own.matches) {
                    self.waiting.push(std::mem::replace(&mut pairs, rest));
                }
                self.waiting.push(pairs);
                self.waiting.reverse();
                self.waiting.pop().map_or(Ok(()), |first| sink.take(first, &self.sides))?;
            }
        }
        Ok(true)
    }

    pub fn report(&mut self, slow_join_warning: &SlowJoinWarning) {
        let (candidates, matches) = (take(&mut self.candidates), take(&mut self.matches));
        self.metrics.candidates.add(candidates);
        self.metrics.matches.add(matches);
        self.sides.table.charge(candidates);
        slow_join_warning.count(self.join, candidates, matches);
    }

    /// Drops the pairs of settled rows, where those are quick to see. `None` if no pair is left.
    fn unsettled(&self, pairs: Pairs) -> Option<Pairs> {
        let Some(role) = self.join.stops_early() else { return Some(pairs) };
        let is_settled = |row: u32| match role {
            Role::Probe => self.matched.probe[row as usize],
            Role::Build => self.matched.build.get(row as usize),
        };
        match &pairs[role] {
            Rows::Repeated { row, .. } => (!is_settled(*row)).then_some(pairs),
            Rows::Range(rows) if role == Role::Build => {
                (!self.matched.build.has_all(rows.start as usize..rows.end as usize))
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
        let inputs = |role, slot| self.sides.input(pairs, role, slot);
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
        if !self.join.tracks(Role::Build) {
            return;
        }
        let matched = self.matched.build;
        let set_range = |start: u32, end: u32| matched.set_range(start as usize..end as usize);
        match &pairs.build {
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

pub(crate) fn packed(flags: &[bool]) -> BooleanBuffer {
    bits_where(flags, |flag| flag)
}
