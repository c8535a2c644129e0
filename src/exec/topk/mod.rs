//! Keeps the top k matches of each row of one side, from pairs that arrive in any order.
//!
//! [`TopKSink`] has no heap for each row. It buffers pairs, and from time to time evaluates their
//! order keys as whole arrays and drops all but each row's top k (see `select`). The buffer may
//! grow in proportion to what is kept, so that each pair takes part in few selections on average.
//!
//! An index that knows the order gives only each row's first *candidates* (proposed pairs), and the
//! rest of the condition may reject some. The sink counts those, to tell which rows must be probed
//! again for more. `merge` combines results across probe batches or across spilled chunks.

pub(crate) mod merge;
pub(crate) mod select;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::{concat, take_arrays};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::compact::{Dictionaries, compact};
use super::probe::pairs::Pairs;
use super::probe::sink::{Sides, Sink};
use super::reduction::reducer::Reducer;
use super::reduction::request::{Ranking, TopK};
use super::rows::Rows;
use super::widths::PIECE_BYTES;
use crate::condition::Formula;
use crate::index::Demand;
use crate::kernels::Role;
use crate::tuning::Threshold;
use select::select;

/// The fewest new pairs that start a selection. The number grows with the rows and the kept pairs.
const PAIRS_PER_SELECTION: Threshold = Threshold::new(1 << 15, 32);

/// Probe rows are reduced in pieces, so that about this many pairs are kept at a time.
const KEPT_PAIRS: Threshold = Threshold::new(1 << 18, 64);

/// The pairs that are kept, and their order keys if those are needed. `rows` is the side whose
/// top k is sought, and `positions` is the other side, whether build or probe.
#[derive(Default)]
pub(crate) struct KeptPairs {
    pub rows: Vec<u32>,
    pub positions: Vec<u32>,
    pub keys: Vec<ArrayRef>,
}

impl KeptPairs {
    /// `of` is the side that `rows` refers to.
    pub fn pairs(&self, of: Role) -> Pairs {
        match of {
            Role::Probe => Pairs::listed(&*self.rows, &*self.positions),
            Role::Build => Pairs::listed(&*self.positions, &*self.rows),
        }
    }

    pub fn only(&self, places: Vec<u32>) -> Result<Self> {
        let [rows, positions] = [&self.rows, &self.positions]
            .map(|all| places.iter().map(|&at| all[at as usize]).collect());
        Ok(Self {
            rows,
            positions,
            keys: take_arrays(&self.keys, &UInt32Array::from(places), None)?,
        })
    }
}

/// The settings for one round of probing.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    /// How many candidates an index that knows the order is asked for, for each probe row.
    pub depth: usize,
    /// Whether that index is bypassed, and the rows are scanned.
    pub scans: bool,
    /// Whether the result must have its order keys, for a later merge.
    pub wants_keys: bool,
    /// Whether to give up once far more is kept than a piece should hold.
    pub may_give_up: bool,
}

pub(crate) struct TopKSink<'a> {
    top_k: &'a TopK,
    order: &'a [Formula],
    of: Role,
    round: Round,
    pub kept: KeptPairs,
    /// The pairs that have arrived since the last selection.
    fresh: Vec<Pairs>,
    fresh_count: usize,
    /// The bytes that the fresh pairs copy of wide rows. `kept_bytes` is the same for the kept
    /// pairs.
    fresh_bytes: usize,
    kept_bytes: usize,
    is_full: bool,
    /// The number of matches of each row so far.
    matches: Vec<u32>,
    /// For each row, the number of candidates from an ordered index, and of matches among them. It
    /// stays empty if no candidate can fail and ties do not matter.
    ordered: Vec<[u32; 2]>,
    /// If any k matches will do, the probe rows that have enough. Otherwise it is empty.
    settled: Vec<bool>,
}

fn count(rows: &Rows, mut add: impl FnMut(usize, u32)) {
    match rows {
        Rows::Repeated { row, times } => add(*row as usize, *times as u32),
        Rows::Range(rows) => rows.clone().for_each(|row| add(row as usize, 1)),
        Rows::Listed(rows) => rows.iter().for_each(|&row| add(row as usize, 1)),
    }
}

impl<'a> TopKSink<'a> {
    pub fn new(reducer: &'a Reducer, top_k: &'a TopK, rows: usize, round: Round) -> Self {
        let can_settle =
            reducer.grouped == Role::Probe && top_k.order.is_empty() && !top_k.needs_ties();
        Self {
            top_k,
            order: &reducer.keys,
            of: reducer.grouped,
            round,
            kept: KeptPairs::default(),
            fresh: vec![],
            fresh_count: 0,
            fresh_bytes: 0,
            kept_bytes: 0,
            is_full: false,
            matches: vec![0; rows],
            ordered: vec![],
            settled: vec![false; if can_settle { rows } else { 0 }],
        }
    }

    /// How much is kept, as a fraction of what a piece should hold.
    pub fn load(&self) -> f64 {
        let of_pairs = self.kept.rows.len() as f64 / KEPT_PAIRS.get() as f64;
        of_pairs.max(self.kept_bytes as f64 / PIECE_BYTES.get() as f64)
    }

    /// The rows whose top k may be incomplete, so that the index must be asked for more candidates.
    pub fn unsure_rows(&self) -> Vec<u32> {
        let mut needed = vec![];
        if self.top_k.ranking == Ranking::DenseRank {
            needed = vec![1; self.matches.len()];
            self.kept.rows.iter().for_each(|&row| needed[row as usize] += 1);
        }
        let is_unsure = |&row: &u32| {
            let [proposed, matched] = self.ordered[row as usize].map(|count| count as usize);
            proposed >= self.round.depth
                && proposed - matched + needed.get(row as usize).unwrap_or(&self.top_k.count)
                    > self.round.depth
        };
        (0..self.ordered.len() as u32).filter(is_unsure).collect()
    }

    /// Adds the fresh pairs to the kept ones, and drops those that are not among their row's top k.
    fn select(&mut self, sides: &Sides, is_last: bool) -> Result<()> {
        let has_surplus =
            self.matches.iter().copied().fold(0, u32::max) as usize > self.top_k.count;
        let needs_keys = has_surplus || self.round.wants_keys || !is_last;
        for (nth, formula) in
            self.order.iter().enumerate().filter(|_| needs_keys && !self.fresh.is_empty())
        {
            let computed = self.fresh.iter().map(|pairs| {
                formula.compute(&|role, slot| sides.input(pairs, role, slot), pairs.len())
            });
            let known = self.kept.keys.get(nth).cloned().map(Ok);
            let pieces = known.into_iter().chain(computed).collect::<Result<Vec<_>>>()?;
            let key = concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
            match self.kept.keys.get_mut(nth) {
                Some(known) => *known = key,
                None => self.kept.keys.push(key),
            }
        }
        for pairs in self.fresh.drain(..) {
            pairs[self.of].append_to(&mut self.kept.rows);
            pairs[self.of.other()].append_to(&mut self.kept.positions);
        }
        (self.fresh_count, self.fresh_bytes) = (0, 0);
        if has_surplus {
            let KeptPairs { rows, keys, .. } = &self.kept;
            self.kept = self.kept.only(select(self.top_k, rows, self.matches.len(), keys)?)?;
        }
        if sides.are_wide() {
            // Views of a computed key would keep the values of all dropped pairs alive.
            for (key, order) in self.kept.keys.iter_mut().zip(&self.top_k.order) {
                if !order.expr.is::<Column>() {
                    *key = compact(key, PIECE_BYTES.get(), Dictionaries::Shared)?;
                }
            }
            self.kept_bytes = sides.bytes_of(&self.kept.pairs(self.of)).sum();
        }
        self.is_full = self.round.may_give_up && !is_last && self.load() > 2.0;
        if is_last && !self.round.wants_keys {
            self.kept.keys.clear();
        }
        Ok(())
    }
}

impl Sink for TopKSink<'_> {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()> {
        let (matches, settled) = (self.matches.as_mut_slice(), self.settled.as_mut_slice());
        count(&pairs[self.of], |row, more| matches[row] = matches[row].saturating_add(more));
        if !settled.is_empty() {
            count(&pairs.probe, |row, _| settled[row] = matches[row] as usize >= self.top_k.count);
        }
        self.fresh_count += pairs.len();
        self.fresh_bytes += sides.bytes_of(&pairs).sum::<usize>();
        self.fresh.push(pairs);
        let is_due = self.fresh_count
            > PAIRS_PER_SELECTION.get() + 2 * self.kept.rows.len() + self.matches.len()
            || self.fresh_bytes > PIECE_BYTES.get() + self.kept_bytes;
        if is_due { self.select(sides, false) } else { Ok(()) }
    }

    fn finish(&mut self, sides: &Sides) -> Result<()> {
        self.select(sides, true)
    }

    fn demand(&self) -> Demand<'_> {
        Demand {
            settled: &self.settled,
            first_only: false,
            first: self.round.depth,
            with_ties: self.top_k.needs_ties(),
        }
    }

    fn wants_scan(&self) -> bool {
        self.round.scans
    }

    fn is_full(&self) -> bool {
        self.is_full
    }

    fn count_ordered(&mut self, proposed: &Rows, matched: &Rows) {
        self.ordered.resize(self.matches.len(), [0; 2]);
        for (nth, rows) in [proposed, matched].into_iter().enumerate() {
            count(rows, |row, more| self.ordered[row][nth] += more);
        }
    }
}
