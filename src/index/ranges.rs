//! Candidates that are known in advance, as ranges of positions.

use std::ops::Range;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};

/// One range for each probe row, then perhaps a second for each.
pub(crate) struct Ranges {
    ranges: Vec<Range<u32>>,
    rows: usize,
    next: usize,
}

impl Ranges {
    pub fn new(ranges: Vec<Range<u32>>, rows: usize) -> Self {
        Self { ranges, rows, next: 0 }
    }
}

impl Cursor for Ranges {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        while self.next < self.ranges.len() && !out.is_full() {
            let range = self.ranges[self.next].clone();
            let row = if self.next < self.rows { self.next } else { self.next - self.rows };
            self.next += 1;
            if demand.first_only || range.len() <= 1 {
                out.push_if(!range.is_empty() & demand.wants(row), row, range.start as usize);
            } else if demand.wants(row) {
                out.push_range(row, range);
            }
        }
        Ok(self.next < self.ranges.len())
    }
}
