//! Intervals in the order of their starts, with a directory over their ends.

use crate::index::directory::Directory;
use crate::index::ordered::sorted::in_group;

/// Rows that are tested together, without a branch between them.
pub(super) const WINDOW: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub start: u64,
    pub end: u64,
}

/// A row that matches nothing and stops every scan.
pub(super) const PAST_ALL: Interval = Interval { start: u64::MAX, end: u64::MAX };

pub(super) struct Layer {
    pub first_position: usize,
    /// Followed by a window of padding.
    pub rows: Vec<Interval>,
    /// Over the greatest end so far at each row.
    pub directory: Directory,
    /// Whether the ends are in order too, so that the matches of a probe are consecutive.
    pub is_monotone: bool,
}

/// Mirrors a code that must be at most its limit into an end that must be at least it.
#[inline(always)]
pub(super) fn end_of(code: u64, group: u32, top: u64) -> u64 {
    in_group(group, top - code, top)
}
