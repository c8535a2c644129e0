//! Two inequalities on two keys, such as a point in a range or an overlap.
//!
//! Rows are sorted by their start. If few of them reach far past their
//! successors, the matches of a probe lie close together: a directory finds the
//! first row whose end is far enough, and a scan stops at the first start that
//! is too late. The rows that do reach far are moved to a further layer.

mod layer;
mod layering;
pub(super) mod lookup;
mod scan;

use datafusion::common::Result;

use layer::Layer;
pub(super) use layering::{ByStart, Layering};
use scan::IntervalCursor;

use super::bound::Direction;
use super::codes::Codes;
use super::sorted::put_in_groups;
use crate::index::search::vec_bytes;
use crate::workers::Workers;

pub(super) struct Intervals {
    layers: Vec<Layer>,
}

impl Intervals {
    /// Returns the row at each position too.
    pub fn build(layering: Layering, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        layering.build(workers).map(|(layers, order)| (Self { layers }, order))
    }

    /// `limits` are those of the starts and of the ends.
    pub fn cursor(&self, limits: Vec<(Codes, Direction)>, groups: &[u32]) -> IntervalCursor<'_> {
        // No row both starts at zero and ends at the greatest word.
        let sides = [(Direction::AtMost, 0), (Direction::AtLeast, u64::MAX)];
        let mut queries =
            limits.into_iter().zip(sides).map(|((codes, direction), (wanted, for_no_group))| {
                let Codes { mut values, top } = codes;
                match direction == wanted {
                    true => put_in_groups(&mut values, groups, top, for_no_group, |code| code),
                    false => {
                        put_in_groups(&mut values, groups, top, for_no_group, |code| top - code)
                    }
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
