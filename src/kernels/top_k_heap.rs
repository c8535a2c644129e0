//! Collects the rows that may be among one probe row's top k, when each row's sort key is known
//! only to lie between a lower and an upper bound.
//!
//! A max-heap holds the k smallest upper bounds. Its top is the `limit`: k rows are certain to come
//! no later, so a search can skip every row whose lower bound reaches it. The rows in the heap and
//! all others with a lower bound below the final limit become candidates, and the caller ranks them
//! by their exact keys.
//!
//! The calls for one probe row are `start`, `add` for each row, `finish`, and `pop` until it is
//! done.

use std::collections::BinaryHeap;

use super::normalized_keys::total_order;

#[derive(Default)]
pub(crate) struct TopKHeap {
    wanted: usize,
    with_ties: bool,
    /// A row can be skipped unless its key may be below this.
    pub limit: f64,
    /// The k smallest upper bounds. An entry has the bound in its high half and an index into
    /// `rows` in its low half.
    first: BinaryHeap<i128>,
    /// The lower bound and the position of each row that was added.
    rows: Vec<(f64, u32)>,
}

impl TopKHeap {
    #[inline(always)]
    pub fn start(&mut self, wanted: usize, with_ties: bool) {
        (self.wanted, self.with_ties, self.limit) = (wanted.max(1), with_ties, f64::INFINITY);
    }

    /// Adds a row whose key lies in `least..=greatest`. Both bounds must be finite.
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

    /// Ends the search, and makes the rows in the heap pass the limit whatever their lower bounds.
    #[inline(always)]
    pub fn finish(&mut self) {
        for &entry in &self.first {
            self.rows[entry as u32 as usize].0 = f64::NEG_INFINITY;
        }
        self.first.clear();
    }

    /// Removes a row, and tells whether it is a candidate.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<(u32, bool)> {
        self.rows.pop().map(|(least, position)| (position, least < self.limit))
    }

    /// Ends the search, and calls `found` with each candidate.
    pub fn drain(&mut self, mut found: impl FnMut(usize)) {
        self.finish();
        while let Some((position, is_candidate)) = self.pop() {
            if is_candidate {
                found(position as usize);
            }
        }
    }
}
