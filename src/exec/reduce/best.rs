//! Keeps the first partners of each probe row, from any stream of pairs.

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::{concat, take_arrays};
use datafusion::common::Result;

use super::selection::select;
use crate::condition::Formula;
use crate::exec::keep::request::{Best, Ranking};
use crate::exec::probe::pairs::Pairs;
use crate::exec::probe::sink::{Sides, Sink};
use crate::exec::rows::Rows;
use crate::index::Demand;
use crate::tuning::Threshold;

/// Pairs gather until they are this many more than those that are kept.
const PAIRS_PER_SELECTION: Threshold = Threshold::new(1 << 15, 32);

/// Pairs, and perhaps their keys in the order.
#[derive(Default)]
pub(crate) struct Kept {
    pub rows: Vec<u32>,
    pub positions: Vec<u32>,
    pub keys: Vec<ArrayRef>,
}

impl Kept {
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

pub(crate) struct Leading<'a> {
    best: &'a Best,
    order: &'a [Formula],
    wants_keys: bool,
    /// How many candidates an index that knows the order is asked for.
    depth: usize,
    pub kept: Kept,
    fresh: Vec<Pairs>,
    fresh_count: usize,
    /// For each probe row.
    matches: Vec<u32>,
    /// Each row's ordered candidates, and those of them that matched. Empty while all are sure to do.
    ordered: Vec<[u32; 2]>,
    /// Without an order, the rows that have enough. Else empty.
    settled: Vec<bool>,
}

fn count(rows: &Rows, mut add: impl FnMut(usize, u32)) {
    match rows {
        Rows::Repeated { row, times } => add(*row as usize, *times as u32),
        Rows::Range(rows) => rows.clone().for_each(|row| add(row as usize, 1)),
        Rows::Listed(rows) => rows.iter().for_each(|&row| add(row as usize, 1)),
    }
}

impl<'a> Leading<'a> {
    pub fn new(
        best: &'a Best,
        order: &'a [Formula],
        rows: usize,
        depth: usize,
        wants_keys: bool,
    ) -> Self {
        Self {
            best,
            order,
            wants_keys,
            depth,
            kept: Kept::default(),
            fresh: vec![],
            fresh_count: 0,
            matches: vec![0; rows],
            ordered: vec![],
            settled: vec![
                false;
                if best.order.is_empty() && !best.needs_ties() { rows } else { 0 }
            ],
        }
    }

    /// The rows for which the index must be asked again, for more: too many of its candidates failed.
    pub fn unsure_rows(&self) -> Vec<u32> {
        let mut needed = vec![];
        if self.best.ranking == Ranking::DenseRank {
            needed = vec![1; self.matches.len()];
            self.kept.rows.iter().for_each(|&row| needed[row as usize] += 1);
        }
        let is_unsure = |&row: &u32| {
            let [proposed, matched] = self.ordered[row as usize].map(|count| count as usize);
            proposed >= self.depth
                && proposed - matched + needed.get(row as usize).unwrap_or(&self.best.count)
                    > self.depth
        };
        (0..self.ordered.len() as u32).filter(is_unsure).collect()
    }

    fn select(&mut self, sides: &Sides, is_last: bool) -> Result<()> {
        let has_surplus = self.matches.iter().copied().fold(0, u32::max) as usize > self.best.count;
        let needs_keys = has_surplus || self.wants_keys || !is_last;
        for (nth, formula) in
            self.order.iter().enumerate().filter(|_| needs_keys && !self.fresh.is_empty())
        {
            let computed = self.fresh.iter().map(|pairs| {
                formula.compute(&|role, slot| sides.input(pairs, role, slot), pairs.len())
            });
            let pieces: Vec<ArrayRef> = self
                .kept
                .keys
                .get(nth)
                .cloned()
                .map(Ok)
                .into_iter()
                .chain(computed)
                .collect::<Result<_>>()?;
            let key = concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
            match self.kept.keys.get_mut(nth) {
                Some(known) => *known = key,
                None => self.kept.keys.push(key),
            }
        }
        for pairs in self.fresh.drain(..) {
            pairs.probe.append_to(&mut self.kept.rows);
            pairs.broadcast.append_to(&mut self.kept.positions);
        }
        self.fresh_count = 0;
        if has_surplus {
            self.kept = self.kept.only(select(
                self.best,
                &self.kept.rows,
                self.matches.len(),
                &self.kept.keys,
            )?)?;
        }
        if is_last && !self.wants_keys {
            self.kept.keys.clear();
        }
        Ok(())
    }
}

impl Sink for Leading<'_> {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()> {
        let (matches, settled) = (self.matches.as_mut_slice(), self.settled.as_mut_slice());
        count(&pairs.probe, |row, more| matches[row] = matches[row].saturating_add(more));
        if !settled.is_empty() {
            count(&pairs.probe, |row, _| settled[row] = matches[row] as usize >= self.best.count);
        }
        self.fresh_count += pairs.len();
        self.fresh.push(pairs);
        match self.fresh_count
            > PAIRS_PER_SELECTION.get() + 2 * self.kept.rows.len() + self.matches.len()
        {
            true => self.select(sides, false),
            false => Ok(()),
        }
    }

    fn finish(&mut self, sides: &Sides) -> Result<()> {
        self.select(sides, true)
    }

    fn demand(&self) -> Demand<'_> {
        Demand {
            settled: &self.settled,
            first_only: false,
            first: self.depth,
            with_ties: self.best.needs_ties(),
        }
    }

    fn count_ordered(&mut self, proposed: &Rows, matched: &Rows) {
        self.ordered.resize(self.matches.len(), [0; 2]);
        for (nth, rows) in [proposed, matched].into_iter().enumerate() {
            count(rows, |row, more| self.ordered[row][nth] += more);
        }
    }
}
