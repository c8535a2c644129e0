//! The index for each probe row's top k when the order follows one build key: as-of joins, and the
//! nearest value.
//!
//! The build rows are sorted by that key within each group (the rows with equal equality keys). For
//! an as-of join the bounds select a range, and the top k lie at one end of it. For the nearest
//! value, the search finds the probe key's place and widens a range around it. The single nearest
//! row takes just one search in a [`Voronoi1d`].
//!
//! ```text
//! b.t <= p.t ORDER BY b.t DESC    End::Greatest
//! b.t >= p.t ORDER BY b.t         End::Least
//! ORDER BY abs(b.t - p.t)         End::Around
//! ```
//!
//! Further sort keys of the build side order the rows that tie on the first, so that the top k of
//! the whole order lie at the end too.

use std::ops::Range;

use datafusion::common::Result;

use super::bound::Bound;
use super::inequalities::{Dimension, build_dimensions};
use super::sorted::SortedRows;
use super::voronoi::Voronoi1d;
use crate::index::candidates::{Cursor, Demand};
use crate::index::cursors::{LazyCursor, NO_POSITION, OneMatchCursor, RangeCursor};
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::row_order::{OrderedRows, RowOrder, runs_of};
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::{
    AHEAD, KeyBatch, NO_GROUP, Role, Workers, as_floats, integer_range, value_type, vec_bytes,
};
use crate::tuning::{Branch, ShortCut};

/// Where the top k lie among the sorted rows that pass the bounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Least,
    Greatest,
    /// On both sides of the probe key. The single bound then only names the keys, and rules out no
    /// row.
    Around,
}

struct SortedTopKIndex {
    dimension: Dimension,
    sorted: SortedRows,
    end: End,
    /// With further sort keys, the runs of positions that are needed together since they still tie.
    ties: Option<Vec<Range<usize>>>,
    /// Present for `End::Around` if differences of codes are true distances.
    voronoi: Option<Voronoi1d>,
    /// The largest magnitude of a probe key whose distance to a build key cannot overflow. For a
    /// key beyond it, every row of the group is a candidate.
    reach: f64,
}

/// The index kind for the top k among the rows that pass `bounds`, which are all on one build key.
#[derive(Debug)]
pub(crate) struct SortedTopK {
    pub bounds: Vec<Bound>,
    pub end: End,
    /// The rest of the order, if the build side has all of it.
    pub tie_break: Option<RowOrder>,
    /// Whether rows that tie in the whole order are needed together, as for `rank`.
    pub keeps_ties: bool,
}

impl IndexKind for SortedTopK {
    fn name(&self) -> &'static str {
        "sorted"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        let further = self.tie_break.iter().flat_map(|order| order.keys(role));
        self.bounds.iter().map(|bound| bound.keys[role]).chain(further).collect()
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(if self.end == End::Around { 58 } else { 44 })
            + self.tie_break.as_ref().map_or(0, |order| order.peak_bytes(size))
    }

    fn knows_order(&self) -> bool {
        true
    }

    fn bounds(&self) -> &[Bound] {
        if self.end == End::Around { &[] } else { &self.bounds }
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let (bounds, end) = (&self.bounds, self.end);
        let mut reach = f64::INFINITY;
        if end == End::Around {
            let reaches = workers.map(source.column(bounds[0].keys.build), &|keys, _| {
                let sizes = as_floats(&keys)?.into_iter().map(f64::abs);
                let largest = sizes.filter(|size| size.is_finite()).fold(0.0, f64::max);
                Ok(0.99 * integer_range(value_type(keys.data_type())).1.min(1e37) - largest)
            })?;
            reach = reaches.into_iter().fold(reach, f64::min);
        }
        let (dimension, codes) = build_dimensions(bounds, &mut source, workers)?.swap_remove(0);
        let (sorted, rows) = SortedRows::build(&codes, &source.groups, workers)?;
        let (mut order, mut ties) = (OrderedRows { rows, ties: vec![] }, None);
        if let Some(tie_break) = &self.tie_break {
            order.ties = runs_of(sorted.words(), 0).collect();
            Branch::SortedTies.count_if(!order.ties.is_empty());
            let upwards = if end == End::Least { tie_break.clone() } else { tie_break.reversed() };
            upwards.break_ties(&mut order, &source, workers)?;
            ties = Some(if self.keeps_ties { order.ties } else { vec![] });
        }
        let is_float = value_type(source.column(bounds[0].keys.build)[0].data_type()).is_floating();
        let has_voronoi = end == End::Around && dimension.encoder.keeps_distances() && !is_float;
        let voronoi =
            has_voronoi.then(|| halfway(sorted.words(), codes.top, workers)).transpose()?;
        let index = SortedTopKIndex { dimension, sorted, end, ties, voronoi, reach };
        Ok((Box::new(index), order.rows))
    }
}

/// Puts each border halfway between two neighbouring keys. A NULL key, which has the code `top`, is
/// never nearer than the key before it.
fn halfway(words: &[u64], top: u64, workers: &Workers) -> Result<Voronoi1d> {
    let border = |at: usize, first: u64| match words[at + 1] {
        last if last == first + top => last,
        next => words[at].midpoint(next),
    };
    Voronoi1d::new(words, top, border, workers)
}

impl JoinIndex for SortedTopKIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let limits = self.dimension.both_limits(keys)?;
        if self.end != End::Around {
            return Ok(Box::new(LazyCursor::new(move |demand| {
                Ok(self.at_end(limits, &groups, demand))
            })));
        }
        let ([codes, _], key) = (limits, &keys.columns[self.dimension.bounds[0].keys.probe]);
        let (codes, values) = (codes.unwrap_or_default(), as_floats(key)?);
        Ok(Box::new(LazyCursor::new(
            move |demand| Ok(self.around(codes, &values, &groups, demand)),
        )))
    }

    fn name(&self) -> &'static str {
        "sorted"
    }

    fn bytes(&self) -> usize {
        self.sorted.bytes()
            + self.dimension.encoder.bytes()
            + self.ties.as_ref().map_or(0, vec_bytes)
            + self.voronoi.as_ref().map_or(0, Voronoi1d::bytes)
    }
}

impl SortedTopKIndex {
    /// The positions that tie with this one.
    fn peers_of(&self, position: u32) -> Range<u32> {
        let Some(ties) = &self.ties else { return self.sorted.equals_of(position) };
        match ties.get(ties.partition_point(|run| run.end <= position as usize)) {
            Some(run) if run.start <= position as usize => run.start as u32..run.end as u32,
            _ => position..position + 1,
        }
    }

    fn at_end(
        &self,
        limits: [Option<Vec<u64>>; 2],
        groups: &[u32],
        mut demand: Demand,
    ) -> Box<dyn Cursor> {
        let is_least = self.end == End::Least;
        demand.with_ties &= self.ties.as_ref().is_none_or(|ties| !ties.is_empty());
        if demand.wants_one() {
            let [mut firsts, ends] = self.sorted.edges(limits, groups);
            for (first, end) in firsts.iter_mut().zip(ends) {
                let taken = if is_least { *first } else { end.wrapping_sub(1) };
                *first = if *first < end { taken } else { NO_POSITION };
            }
            return Box::new(OneMatchCursor::new(firsts));
        }
        let count = u32::try_from(demand.first).unwrap_or(u32::MAX);
        let mut ranges = self.sorted.ranges(limits, groups);
        for range in ranges.iter_mut().filter(|range| range.len() > demand.first) {
            match (is_least, demand.with_ties) {
                (true, true) => range.end = self.peers_of(range.start + count - 1).end,
                (true, false) => range.end = range.start + count,
                (false, true) => range.start = self.peers_of(range.end - count).start,
                (false, false) => range.start = range.end - count,
            }
        }
        Box::new(RangeCursor::new(ranges, groups.len()))
    }

    fn around(
        &self,
        codes: Vec<u64>,
        values: &[f64],
        groups: &[u32],
        demand: Demand,
    ) -> Box<dyn Cursor> {
        let is_in_reach = |value: &f64| value.abs() <= self.reach;
        if let Some(voronoi) = self.voronoi.as_ref().filter(|_| demand.wants_one())
            && values.iter().fold(true, |all, value| all & is_in_reach(value))
            && ShortCut::NearestValue.is_taken()
        {
            return Box::new(OneMatchCursor::new(voronoi.positions(groups, codes)));
        }
        let count = u32::try_from(demand.first).unwrap_or(u32::MAX);
        let centres = self.sorted.ranks(groups, codes.clone(), 0);
        let range = |row: usize| match groups[row] {
            group if group != NO_GROUP && is_in_reach(&values[row]) => {
                self.sorted.prefetch_around(centres.get(row + AHEAD).map_or(0, |&later| later));
                self.sorted.around(group, codes[row], centres[row], count, self.voronoi.is_some())
            }
            group => self.sorted.positions(group, 0..self.dimension.encoder.top + 1),
        };
        Box::new(RangeCursor::new((0..groups.len()).map(range).collect(), groups.len()))
    }
}
