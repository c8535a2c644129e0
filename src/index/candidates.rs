//! The protocol between an index and the operator: a [`Cursor`] fills a chunk of [`Candidates`].
//!
//! A *candidate* is a pair that an index proposes: a probe row, and the *position* of a build row
//! in the index's own order. A chunk lists scattered pairs one by one, and keeps a long range of
//! positions as a [`Run`]. Chunks have a bounded size, so memory stays bounded however many rows
//! match. Through a [`Demand`], the operator tells the cursor which candidates it may leave out.

use std::ops::Range;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::tuning::Threshold;

/// A range at least this long stays a run instead of being listed pair by pair.
const LONG_RUN: Threshold = Threshold::new(512, 24);
/// A cursor may add this many pairs to a chunk that is not yet full.
pub(crate) const PAIRS_PER_STEP: usize = 32;
/// A range up to this length is listed with a fixed number of writes.
const SHORT_RUN: usize = 8;
const MAX_RUNS: usize = 32;

/// One probe row against a range of build positions, or a range of probe rows against one position.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub probe: Range<u32>,
    pub build: Range<u32>,
}

impl Run {
    pub fn len(&self) -> usize {
        debug_assert!(self.probe.len() <= 1 || self.build.len() <= 1, "a run has one fixed row");
        self.probe.len() * self.build.len()
    }

    /// The probe row and build position of the pair at `offset`.
    pub fn pair(&self, offset: usize) -> (u32, u32) {
        if self.probe.len() == 1 {
            (self.probe.start, self.build.start + offset as u32)
        } else {
            (self.probe.start + offset as u32, self.build.start)
        }
    }

    /// Removes and returns the first `len` pairs, unless no others would be left.
    pub fn split_front(&mut self, len: usize) -> Option<Self> {
        if self.len() <= len {
            return None;
        }
        let mut front = self.clone();
        let (taken, rest) = if self.probe.len() == 1 {
            (&mut front.build, &mut self.build)
        } else {
            (&mut front.probe, &mut self.probe)
        };
        rest.start += len as u32;
        taken.end = rest.start;
        Some(front)
    }
}

/// Which candidates the caller still needs. A cursor may leave out the others.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand<'a> {
    /// True for each probe row that needs no more candidates. May be empty if there is no such row.
    pub settled: &'a [bool],
    /// One candidate for each probe row is enough.
    pub first_only: bool,
    /// The k of a top k. An index that knows the order may stop once k of a probe row's candidates
    /// are sure to come no later than every row that it leaves out.
    pub first: usize,
    /// Whether rows that tie with the k-th are needed too.
    pub with_ties: bool,
}

impl Demand<'_> {
    pub fn wants_one(&self) -> bool {
        self.first == 1 && !self.with_ties
    }

    #[inline(always)]
    pub fn wants(&self, row: usize) -> bool {
        self.settled.get(row) != Some(&true)
    }
}

/// A search in progress. It finds each pair at most once.
pub(crate) trait Cursor: Send {
    /// Adds candidates until `out` is full or a bounded amount of work is
    /// done. Returns whether there is more to search.
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool>;

    /// The next aggregates over matches that this cursor has merged instead of listing them.
    fn next_aggregates(&mut self) -> Result<Option<PartialAggregates>> {
        Ok(None)
    }
}

/// Aggregates over some sets of matches, none of them empty. Each set is of one probe row.
pub(crate) struct PartialAggregates {
    pub rows: Vec<u32>,
    /// If the sets are divided by group keys of the build side, a position that has each set's keys.
    pub representatives: Option<Vec<u32>>,
    /// The size of each set.
    pub matches: Vec<i64>,
    /// The summaries of each aggregate input.
    pub inputs: Vec<Summaries>,
    /// How many build rows had to be visited one by one.
    pub scanned: usize,
}

/// The summaries of one input, for several sets of rows.
pub(crate) struct Summaries {
    /// How many values are not NULL. `None` if all are, and for a least or greatest value.
    pub counts: Option<Vec<i64>>,
    /// The other columns of the summary. Only a least or greatest value can be NULL.
    pub columns: Vec<ArrayRef>,
}

/// The unused part of a chunk.
pub(crate) struct FreeSlots<'a> {
    probe: &'a mut [u32],
    build: &'a mut [u32],
}

impl FreeSlots<'_> {
    #[inline(always)]
    pub fn write(&mut self, slot: usize, row: u32, position: u32) {
        (self.probe[slot], self.build[slot]) = (row, position);
    }

    /// Pairs the probe rows from `first` on with one position each, starting at slot zero.
    pub fn write_rows(&mut self, first: u32, positions: &[u32]) {
        self.build[..positions.len()].copy_from_slice(positions);
        let slots = self.probe[..positions.len()].iter_mut();
        slots.enumerate().for_each(|(nth, row)| *row = first + nth as u32);
    }

    /// Pairs `row` with `COUNT` consecutive positions from `first` on.
    #[inline(always)]
    pub fn write_range<const COUNT: usize>(&mut self, slot: usize, row: u32, first: u32) {
        self.write_some(slot, row, first, &std::array::from_fn::<_, COUNT, _>(|nth| nth as u32));
    }

    /// Pairs `row` with the position `first + offset` for each offset.
    #[inline(always)]
    pub fn write_some<const COUNT: usize>(
        &mut self,
        slot: usize,
        row: u32,
        first: u32,
        offsets: &[u32; COUNT],
    ) {
        self.probe[slot..][..COUNT].fill(row);
        let positions = offsets.map(|offset| first.wrapping_add(offset));
        self.build[slot..][..COUNT].copy_from_slice(&positions);
    }
}

/// A reusable chunk of candidates.
pub(crate) struct Candidates {
    /// Both vectors are longer than `len`, so that a loop can write a pair first and decide
    /// afterwards, without a branch, whether to keep it.
    probe: Vec<u32>,
    build: Vec<u32>,
    len: usize,
    limit: usize,
    pub runs: Vec<Run>,
    /// The number of nodes and rows on which the index has evaluated a whole term. Sampling uses it
    /// to estimate the cost of a search.
    pub effort: usize,
}

impl Candidates {
    /// A chunk that is full at about `limit` pairs.
    pub fn new(limit: usize) -> Self {
        let capacity = limit + LONG_RUN.get() + PAIRS_PER_STEP;
        Self {
            probe: vec![0; capacity],
            build: vec![0; capacity],
            len: 0,
            limit,
            runs: vec![],
            effort: 0,
        }
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.len >= self.limit || self.runs.len() >= MAX_RUNS
    }

    #[inline(always)]
    pub fn pair_count(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.len)
    }

    /// The probe rows and the build positions of the listed pairs.
    pub fn pairs(&self) -> (&[u32], &[u32]) {
        (&self.probe[..self.len], &self.build[..self.len])
    }

    pub fn clear_pairs(&mut self) {
        self.len = 0;
    }

    /// Runs `add`, which searches for a subset of the probe rows, and replaces each probe row `n`
    /// that it adds by `rows[n]`. Each run that it adds must have a single probe row.
    pub fn renumbering<T>(&mut self, rows: &[u32], add: impl FnOnce(&mut Self) -> T) -> T {
        let (pairs, runs) = (self.len, self.runs.len());
        let result = add(self);
        self.probe[pairs..self.len].iter_mut().for_each(|row| *row = rows[*row as usize]);
        for run in &mut self.runs[runs..] {
            let row = rows[run.probe.start as usize];
            run.probe = row..row + 1;
        }
        result
    }

    /// Lets a tight loop write pairs while it keeps their count in a register. `write` gets the
    /// room that is left, may exceed it by [`PAIRS_PER_STEP`], and returns how many pairs to keep.
    #[inline(always)]
    pub fn append(&mut self, write: impl FnOnce(&mut FreeSlots, usize) -> usize) {
        let room = self.room();
        let probe = &mut self.probe[self.len..];
        let build = &mut self.build[self.len..][..probe.len()];
        self.len += write(&mut FreeSlots { probe, build }, room);
    }

    /// Adds the pair if `found`, without a branch.
    #[inline(always)]
    pub fn push_if(&mut self, found: bool, row: usize, position: usize) {
        self.probe[self.len] = row as u32;
        self.build[self.len] = position as u32;
        self.len += usize::from(found);
    }

    /// Pairs a probe row with each of `positions`, as listed pairs or as a run.
    #[inline(always)]
    pub fn push_range(&mut self, row: usize, positions: Range<u32>) {
        let end = self.len + positions.len();
        if positions.len() <= SHORT_RUN && self.len < self.limit {
            // A fixed number of writes avoids a loop whose end the processor could not predict.
            return self.append(|slots, _| {
                slots.write_range::<SHORT_RUN>(0, row as u32, positions.start);
                positions.len()
            });
        }
        if positions.len() >= LONG_RUN.get() || end > self.limit + LONG_RUN.get() {
            if !positions.is_empty() {
                self.runs.push(Run { probe: row as u32..row as u32 + 1, build: positions });
            }
            return;
        }
        let slots = self.probe[self.len..end].iter_mut().zip(&mut self.build[self.len..end]);
        for ((probe, build), position) in slots.zip(positions) {
            (*probe, *build) = (row as u32, position);
        }
        self.len = end;
    }
}
