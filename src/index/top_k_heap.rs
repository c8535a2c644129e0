//! Keeps the rows that may be among the first few, when each row's key is known only within bounds.

use std::collections::BinaryHeap;

use super::candidates::{Candidates, Demand};
use crate::kernels::total_order;

#[derive(Default)]
pub(crate) struct TopKHeap {
    wanted: usize,
    with_ties: bool,
    /// A row is of no interest unless its key may be below this.
    pub limit: f64,
    /// The first rows by their greatest keys. Each is that key, above its place in `rows`.
    first: BinaryHeap<i128>,
    /// The least key and the position of each row that was added.
    rows: Vec<(f64, u32)>,
}

impl TopKHeap {
    #[inline(always)]
    pub fn start(&mut self, wanted: usize, demand: Demand) {
        (self.wanted, self.with_ties, self.limit) =
            (wanted.max(1), demand.with_ties, f64::INFINITY);
    }

    /// The keys are finite.
    #[inline(always)]
    pub fn add(&mut self, least: f64, greatest: f64, position: u32) {
        let entry =
            i128::from(total_order(greatest.to_bits() as i64)) << 64 | self.rows.len() as i128;
        self.rows.push((least, position));
        if self.first.len() < self.wanted {
            self.first.push(entry);
        } else if let Some(mut last) = self.first.peek_mut().filter(|last| entry < **last) {
            *last = entry;
        }
        if let Some(last) = self.first.peek().filter(|_| self.first.len() == self.wanted) {
            let greatest = f64::from_bits(total_order((last >> 64) as i64) as u64);
            self.limit = if self.with_ties { greatest.next_up() } else { greatest };
        }
    }

    #[inline(always)]
    pub fn finish(&mut self) {
        for &entry in &self.first {
            self.rows[entry as u32 as usize].0 = f64::NEG_INFINITY;
        }
        self.first.clear();
    }

    /// Returns whether all that were found are handed over.
    #[inline(always)]
    pub fn emit(&mut self, row: usize, out: &mut Candidates) -> bool {
        while !out.is_full() {
            let Some((least, position)) = self.rows.pop() else { return true };
            out.push_if(least < self.limit, row, position as usize);
        }
        false
    }
}
