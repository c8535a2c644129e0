//! Two inequalities on two keys, such as a point in a range or an overlap.
//!
//! Rows are sorted by their start. If few of them reach far past their
//! successors, the matches of a probe lie close together: a directory finds the
//! first row whose end is far enough, and a scan stops at the first start that
//! is too late. The rows that do reach far are moved to a further layer.

mod layering;
mod scan;

pub(super) use layering::Layering;
use scan::IntervalCursor;

use super::directory::Directory;
use super::groups::NO_GROUP;
use super::ordered::Codes;
use super::sorted::in_group;
use super::{Direction, vec_bytes};
use crate::simd::vectorised;

/// Rows that are tested together, without a branch between them.
const WINDOW: usize = 4;

#[derive(Clone, Copy)]
struct Interval {
    start: u64,
    end: u64,
}

/// A row that matches nothing and stops every scan.
const PAST_ALL: Interval = Interval { start: u64::MAX, end: u64::MAX };

struct Layer {
    first_position: usize,
    /// Followed by a window of padding.
    rows: Vec<Interval>,
    /// Over the greatest end so far at each row.
    directory: Directory,
    /// Whether the ends are in order too, so that the matches of a probe are consecutive.
    is_monotone: bool,
}

pub(super) struct Intervals {
    layers: Vec<Layer>,
}

/// Mirrors a code that must be at most its limit into an end that must be at least it.
#[inline(always)]
fn end_of(code: u64, group: u32, top: u64) -> u64 {
    in_group(group, top - code, top)
}

impl Intervals {
    /// `limits` are those of the starts and of the ends.
    pub fn cursor(&self, limits: Vec<(Codes, Direction)>, groups: &[u32]) -> IntervalCursor<'_> {
        // No row both starts at zero and ends at the greatest word.
        let sides = [(Direction::AtMost, 0), (Direction::AtLeast, u64::MAX)];
        let mut queries =
            limits.into_iter().zip(sides).map(|((codes, direction), (wanted, for_no_group))| {
                let Codes { mut values, top } = codes;
                let is_mirrored = direction != wanted;
                if is_mirrored || groups.iter().fold(0, |seen, group| seen | group) != 0 {
                    vectorised(
                        #[inline(always)]
                        || {
                            for (value, &group) in values.iter_mut().zip(groups) {
                                let code = if is_mirrored { top - *value } else { *value };
                                *value = if group == NO_GROUP {
                                    for_no_group
                                } else {
                                    in_group(group, code, top)
                                };
                            }
                        },
                    );
                }
                values
            });
        let (starts, ends) = queries.next().zip(queries.next()).unwrap_or_default();
        IntervalCursor::new(&self.layers, starts, ends)
    }

    pub fn bytes(&self) -> usize {
        self.layers.iter().map(|layer| vec_bytes(&layer.rows) + layer.directory.bytes()).sum()
    }
}
