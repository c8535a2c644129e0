//! Candidates that are known in advance, as ranges of positions.

use std::ops::Range;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};

/// Ranges up to this length are listed without a branch.
const SHORT: usize = 4;

pub(crate) struct Ranges {
    ranges: Vec<Range<u32>>,
    /// The probe row of each.
    rows: Vec<u32>,
    next: usize,
}

impl Ranges {
    /// One range for each probe row, then perhaps a second for each.
    pub fn new(ranges: Vec<Range<u32>>, rows: usize) -> Self {
        let rows = (0..rows as u32).chain(0..ranges.len().saturating_sub(rows) as u32).collect();
        Self::of_rows(ranges, rows)
    }

    pub fn of_rows(ranges: Vec<Range<u32>>, rows: Vec<u32>) -> Self {
        Self { ranges, rows, next: 0 }
    }
}

impl Cursor for Ranges {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        let (ranges, mut next) = (self.ranges.as_slice(), self.next);
        let (rows, most) =
            (&self.rows[..ranges.len()], if demand.first_only { 1 } else { u32::MAX });
        let length = |at: usize| {
            ranges[at].end.saturating_sub(ranges[at].start).min(most) as usize
                * usize::from(demand.wants(rows[at] as usize))
        };
        while next < ranges.len() && !out.is_full() {
            if length(next) > SHORT {
                out.push_range(rows[next] as usize, ranges[next].clone());
                next += 1;
                continue;
            }
            out.append(|slots, room| {
                let (mut found, mut at) = (0, next);
                while at < ranges.len() && found < room && length(at) <= SHORT {
                    let length = length(at);
                    slots.write_range::<SHORT>(found, rows[at], ranges[at].start);
                    (found, at) = (found + length, at + 1);
                }
                next = at;
                found
            });
        }
        self.next = next;
        Ok(next < ranges.len())
    }
}
