//! Intervals in the order of their starts, with a directory over their ends.

use crate::index::directory::Directory;
use crate::index::ordered::codes::signed;

/// Rows that are tested together, without a branch between them.
pub(super) const WINDOW: usize = 4;

/// The start, and the end in reverse order.
pub(super) type Interval = [i64; 2];

#[inline(always)]
pub(super) const fn interval(start: u64, end: u64) -> Interval {
    [signed(start), signed(!end)]
}

/// `limits` are the latest start and the earliest end.
#[inline(always)]
pub(super) fn meets(own: &Interval, limits: &Interval) -> bool {
    (own[0] <= limits[0]) & (own[1] <= limits[1])
}

/// A row that matches nothing and stops every scan.
pub(super) const PAST_ALL: Interval = interval(u64::MAX, u64::MAX);

pub(super) struct Layer {
    pub first_position: usize,
    /// Followed by a window of padding.
    pub rows: Vec<Interval>,
    /// Over the greatest end so far at each row.
    pub directory: Directory,
    /// Whether the ends are in order too, so that the matches of a probe are consecutive.
    pub is_monotone: bool,
}
