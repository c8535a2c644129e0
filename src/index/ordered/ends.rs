//! Each probe row's first rows where the order follows a sorted key: as-of, and the nearest value.

use std::ops::Range;

use datafusion::common::Result;

use super::bound::{Bound, Direction};
use super::codes::Codes;
use super::sorted::SortedRows;
use super::structure::{Dimension, build_dimensions};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::keys::value_type;
use crate::index::numbers::{as_floats, integer_range};
use crate::index::ranges::Ranges;
use crate::index::search::{Built, KeyBatch, NO_GROUP, Search, Source};
use crate::workers::Workers;

/// Where the first rows lie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Least,
    Greatest,
    /// On both sides of the one bound, which then rules out nothing.
    Around,
}

struct Ends {
    dimension: Dimension,
    sorted: SortedRows,
    end: End,
    /// How far a probe key may be from zero, so that no distance to it wraps.
    reach: f64,
}

/// The bounds are all on one key.
pub(in crate::index) fn build(
    bounds: &[Bound],
    end: End,
    mut source: Source,
    workers: &Workers,
) -> Result<Built> {
    let mut reach = f64::INFINITY;
    if end == End::Around {
        for keys in source.column(bounds[0].keys.broadcast) {
            let largest = as_floats(&keys)?
                .into_iter()
                .map(f64::abs)
                .filter(|size| size.is_finite())
                .fold(0.0, f64::max);
            reach =
                reach.min(0.99 * integer_range(value_type(keys.data_type())).1.min(1e37) - largest);
        }
    }
    let (mut dimensions, mut codes) = build_dimensions(bounds.to_vec(), &mut source, workers)?;
    let dimension = dimensions.swap_remove(0);
    let codes = Codes { values: codes.swap_remove(0), top: dimension.axis.top };
    let (sorted, order) = SortedRows::build(&codes, &source.groups, workers)?;
    Ok((Box::new(Ends { dimension, sorted, end, reach }), order))
}

impl Search for Ends {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let limits = |direction| self.dimension.limits(keys, direction);
        let (lower, upper) = (limits(Direction::AtLeast)?, limits(Direction::AtMost)?);
        if self.end != End::Around {
            let ranges = self.sorted.ranges(lower.as_deref(), upper.as_deref(), &groups);
            return Ok(Box::new(Asked::new(move |demand| self.clipped(ranges, demand))));
        }
        let (key, codes) =
            (&keys.columns[self.dimension.bounds[0].keys.probe], lower.unwrap_or_default());
        let (values, axis) = (as_floats(key)?, &self.dimension.axis);
        let tells_distances = axis.keeps_distances() && !value_type(key.data_type()).is_floating();
        Ok(Box::new(Asked::new(move |demand| {
            let count = u32::try_from(demand.first).unwrap_or(u32::MAX);
            let (sorted, reach) = (&self.sorted, self.reach);
            let (groups, codes, values) = (&groups[..], &codes[..], &values[..]);
            sorted.map_ranks(
                groups,
                codes,
                #[inline(always)]
                move |row, centre| match groups[row] {
                    group if group != NO_GROUP && values[row].abs() <= reach => {
                        sorted.around(group, codes[row], centre, count, tells_distances)
                    }
                    group => sorted.positions(group, 0..axis.top + 1),
                },
            )
        })))
    }

    fn kind(&self) -> &'static str {
        "sorted"
    }

    fn bytes(&self) -> usize {
        self.sorted.bytes() + self.dimension.axis.bytes()
    }
}

impl Ends {
    fn clipped(&self, mut ranges: Vec<Range<u32>>, demand: Demand) -> Vec<Range<u32>> {
        let count = u32::try_from(demand.first).unwrap_or(u32::MAX);
        for range in ranges.iter_mut().filter(|range| range.len() > demand.first) {
            match (self.end == End::Least, demand.with_ties) {
                (true, true) => range.end = self.sorted.equals_of(range.start + count - 1).end,
                (true, false) => range.end = range.start + count,
                (false, true) => range.start = self.sorted.equals_of(range.end - count).start,
                (false, false) => range.start = range.end - count,
            }
        }
        ranges
    }
}

/// Ranges that depend on how many rows are asked for.
struct Asked<Find> {
    find: Option<Find>,
    ranges: Ranges,
}

impl<Find: FnOnce(Demand) -> Vec<Range<u32>>> Asked<Find> {
    fn new(find: Find) -> Self {
        Self { find: Some(find), ranges: Ranges::new(vec![], 0) }
    }
}

impl<Find: FnOnce(Demand) -> Vec<Range<u32>> + Send> Cursor for Asked<Find> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if let Some(find) = self.find.take() {
            let ranges = find(demand);
            let rows = ranges.len();
            self.ranges = Ranges::new(ranges, rows);
        }
        self.ranges.fill(demand, out)
    }
}
