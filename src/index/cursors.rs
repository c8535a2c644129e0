//! Cursors for the indexes that work out their answers for a whole probe batch at once.
//!
//! [`RangeCursor`] hands out ranges of positions (places in the index's order of the build rows),
//! and [`OneMatchCursor`] at most one position for each probe row. [`LazyCursor`] puts off the
//! search until the caller's [`Demand`] is known.

use std::ops::Range;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand, PAIRS_PER_STEP};
use crate::kernels::vectorised;

/// Ranges up to this length are listed without a branch.
const SHORT: usize = 4;
/// Stands for the position of a probe row that has no match.
pub(crate) const NO_POSITION: u32 = u32::MAX;

pub(crate) struct RangeCursor {
    ranges: Vec<Range<u32>>,
    /// The probe row that each range belongs to.
    rows: Vec<u32>,
    next: usize,
}

impl RangeCursor {
    /// `ranges` has one range for each of the `rows` probe rows, optionally followed by a second
    /// one for each.
    pub fn new(ranges: Vec<Range<u32>>, rows: usize) -> Self {
        let rows = (0..rows as u32).chain(0..ranges.len().saturating_sub(rows) as u32).collect();
        Self::of_rows(ranges, rows)
    }

    pub fn of_rows(ranges: Vec<Range<u32>>, rows: Vec<u32>) -> Self {
        Self { ranges, rows, next: 0 }
    }
}

impl Cursor for RangeCursor {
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

/// Hands out one position for each probe row, except for the rows with [`NO_POSITION`].
pub(crate) struct OneMatchCursor {
    positions: Vec<u32>,
    next: usize,
}

impl OneMatchCursor {
    pub fn new(positions: Vec<u32>) -> Self {
        Self { positions, next: 0 }
    }
}

impl Cursor for OneMatchCursor {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if demand.settled.contains(&true) {
            let settled = self.positions.iter_mut().zip(demand.settled).filter(|(_, is)| **is);
            settled.for_each(|(position, _)| *position = NO_POSITION);
        }
        while self.next < self.positions.len() && !out.is_full() {
            out.append(|slots, room| {
                let rows = self.next..self.positions.len().min(self.next + room + PAIRS_PER_STEP);
                self.next = rows.end;
                let positions = &self.positions[rows.clone()];
                if vectorised(
                    #[inline(always)]
                    || !positions.contains(&NO_POSITION),
                ) {
                    slots.write_rows(rows.start as u32, positions);
                    return rows.len();
                }
                positions.iter().zip(rows.start as u32..).fold(0, |found, (&position, row)| {
                    slots.write(found, row, position);
                    found + usize::from(position != NO_POSITION)
                })
            });
        }
        Ok(self.next < self.positions.len())
    }
}

/// Creates its inner cursor at the first `fill`, because a top k search needs the k of the demand.
pub(crate) struct LazyCursor<'a, Start> {
    start: Option<Start>,
    cursor: Option<Box<dyn Cursor + 'a>>,
}

impl<'a, Start: FnOnce(Demand) -> Result<Box<dyn Cursor + 'a>>> LazyCursor<'a, Start> {
    pub fn new(start: Start) -> Self {
        Self { start: Some(start), cursor: None }
    }
}

impl<'a, Start: FnOnce(Demand) -> Result<Box<dyn Cursor + 'a>> + Send> Cursor
    for LazyCursor<'a, Start>
{
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if let Some(start) = self.start.take() {
            self.cursor = Some(start(demand)?);
        }
        self.cursor.as_mut().map_or(Ok(false), |cursor| cursor.fill(demand, out))
    }
}
