//! Keeps the rows that may be among the first few, when each row's key is known only within bounds.

use std::collections::BinaryHeap;

use super::candidates::{Candidates, Demand};

#[derive(Clone, Copy)]
struct Leader {
    least: f64,
    greatest: f64,
    position: u32,
}

impl PartialEq for Leader {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Leader {}

impl PartialOrd for Leader {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Leader {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.greatest.total_cmp(&other.greatest)
    }
}

#[derive(Default)]
pub(super) struct Leaders {
    wanted: usize,
    with_ties: bool,
    /// A row is of no interest unless its key may be below this.
    pub limit: f64,
    first: BinaryHeap<Leader>,
    others: Vec<Leader>,
    /// What is left to hand over.
    found: Vec<u32>,
}

impl Leaders {
    pub fn start(&mut self, wanted: usize, demand: Demand) {
        (self.wanted, self.with_ties, self.limit) =
            (wanted.max(1), demand.with_ties, f64::INFINITY);
    }

    /// The keys are finite.
    #[inline(always)]
    pub fn add(&mut self, least: f64, greatest: f64, position: u32) {
        let mut row = Leader { least, greatest, position };
        if self.first.len() < self.wanted {
            self.first.push(row);
            return self.tighten();
        }
        if let Some(mut last) = self.first.peek_mut().filter(|last| greatest < last.greatest) {
            std::mem::swap(&mut *last, &mut row);
        }
        self.tighten();
        if row.least < self.limit {
            self.others.push(row);
        }
    }

    #[inline(always)]
    fn tighten(&mut self) {
        if let Some(last) = self.first.peek().filter(|_| self.first.len() == self.wanted) {
            self.limit = if self.with_ties { last.greatest.next_up() } else { last.greatest };
        }
    }

    #[inline(always)]
    pub fn finish(&mut self) {
        let others = self.others.drain(..).filter(|row| row.least < self.limit);
        self.found.extend(self.first.drain().chain(others).map(|row| row.position));
    }

    /// Returns whether all that were found are handed over.
    #[inline(always)]
    pub fn hand_over(&mut self, row: usize, out: &mut Candidates) -> bool {
        while !out.is_full() {
            let Some(position) = self.found.pop() else { return true };
            out.push_if(true, row, position as usize);
        }
        false
    }
}
