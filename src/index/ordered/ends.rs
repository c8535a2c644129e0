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
use crate::index::search::{Built, KeyBatch, Search, Source};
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
        let mut ranges = self.sorted.ranges(
            limits(Direction::AtLeast)?.as_deref(),
            limits(Direction::AtMost)?.as_deref(),
            &groups,
        );
        let mut centres = vec![];
        if self.end == End::Around {
            let values = as_floats(&keys.columns[self.dimension.bounds[0].keys.probe])?;
            centres.extend(
                ranges
                    .iter()
                    .zip(values)
                    .map(|(range, value)| (value.abs() <= self.reach).then_some(range.start)),
            );
            ranges = self.sorted.ranges(None, None, &groups);
        }
        Ok(Box::new(Clipped { index: self, ranges, centres, clipped: None }))
    }

    fn kind(&self) -> &'static str {
        "sorted"
    }

    fn bytes(&self) -> usize {
        self.sorted.bytes() + self.dimension.axis.bytes()
    }
}

struct Clipped<'a> {
    index: &'a Ends,
    ranges: Vec<Range<u32>>,
    centres: Vec<Option<u32>>,
    clipped: Option<Ranges>,
}

impl Cursor for Clipped<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        let clipped = self.clipped.get_or_insert_with(|| {
            let (mut ranges, sorted) = (std::mem::take(&mut self.ranges), &self.index.sorted);
            let count = u32::try_from(demand.first).unwrap_or(u32::MAX);
            for (row, range) in
                ranges.iter_mut().enumerate().filter(|(_, range)| range.len() > demand.first)
            {
                match self.index.end {
                    End::Least if demand.with_ties => {
                        range.end = sorted.equals_of(range.start + count - 1).end
                    }
                    End::Least => range.end = range.start + count,
                    End::Greatest if demand.with_ties => {
                        range.start = sorted.equals_of(range.end - count).start
                    }
                    End::Greatest => range.start = range.end - count,
                    End::Around => {
                        let Some(centre) = self.centres[row] else { continue };
                        *range = range.start.max(centre.saturating_sub(count))
                            ..range.end.min(centre.saturating_add(count));
                    }
                }
            }
            let rows = ranges.len();
            Ranges::new(ranges, rows)
        });
        clipped.fill(demand, out)
    }
}
