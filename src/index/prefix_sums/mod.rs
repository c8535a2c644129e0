//! Computes each probe row's counts and sums from prefix sums, without listing its matches.
//!
//! With bounds on one build key, the matches are a range of the sorted rows, and an aggregate is
//! the difference of the prefix sums at the two ends of that range. With bounds on the two ends of
//! an interval, the rows are sorted twice, by start and by end:
//!
//! ```text
//! matches = intervals that start early enough - intervals that end too early
//! ```
//!
//! That holds if everything that ends too early also starts early enough, which leaves two
//! exceptions. Build intervals that end before they start go into an ordinary index, which gives
//! them as candidates. For a probe interval that ends before it starts, a scan corrects the result.

pub(crate) mod partial_aggregates;

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use super::ordered::bound::{Bound, Direction};
use super::ordered::inequalities::Inequalities;
use super::ordered::inequalities::{Dimension, build_dimensions, build_shared_encoder};
use super::ordered::interval::layering::ByStart;
use super::ordered::interval::lookup;
use super::ordered::interval::lookup::PointInRange;
use super::ordered::key_encoder::{Codes, KeyEncoder};
use super::ordered::sorted::SortedRows;
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::Role;
use crate::kernels::{KeyBatch, NO_GROUP, Workers, vec_bytes};
use partial_aggregates::{AggregateInput, Integers, PartialAggregates};

/// The build rows in one sort order, with the prefix sums of the aggregate inputs in that order.
struct SortedSums {
    sorted: SortedRows,
    /// Two for each aggregate input, as [`AggregateInput::numbers`] gives them.
    sums: Vec<Option<Integers>>,
}

impl SortedSums {
    fn build(
        codes: &Codes,
        groups: &[u32],
        numbers: &[Option<Integers>],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (sorted, order) = SortedRows::build(codes, groups, workers)?;
        let prefix_sums =
            |one: &Option<Integers>| one.as_ref().map(|one| one.prefix_sums(&order, workers));
        let sums = numbers.iter().map(|one| prefix_sums(one).transpose()).collect::<Result<_>>()?;
        Ok((Self { sorted, sums }, order))
    }

    /// For each range, these prefix sums at its end less those of `starts` at its start.
    fn less(&self, starts: &Self, ranges: &[Range<u32>]) -> PartialAggregates {
        let both = self.sums.iter().zip(&starts.sums);
        PartialAggregates {
            matches: ranges
                .iter()
                .map(|range| i64::from(range.end) - i64::from(range.start))
                .collect(),
            numbers: both
                .map(|(ends, starts)| Some(ends.as_ref()?.between(starts.as_ref()?, ranges)))
                .collect(),
            scanned: 0,
        }
    }

    fn bytes(&self) -> usize {
        self.sorted.bytes() + self.sums.iter().flatten().map(Integers::bytes).sum::<usize>()
    }
}

struct OneKeySums {
    dimension: Dimension,
    sorted_sums: SortedSums,
}

struct IntervalSums {
    encoder: Arc<KeyEncoder>,
    /// The bound on the start, then the bound on the end.
    bounds: [Bound; 2],
    by_start_and_end: [SortedSums; 2],
    /// The code of each build row's end.
    ends: Vec<u64>,
    /// The build rows in the order of their starts.
    by_start: Vec<u32>,
    /// The index over the intervals that end before they start.
    inverted: Option<Box<dyn JoinIndex>>,
}

fn numbers_of(
    weights: &[AggregateInput],
    source: &BuildKeys,
    workers: &Workers,
) -> Result<Vec<Option<Integers>>> {
    let numbers = workers.map(weights.to_vec(), &|weight: AggregateInput, workers| {
        weight.numbers(&source.column(weight.key), workers)
    })?;
    Ok(numbers.into_iter().flatten().collect())
}

/// Builds a plain lookup instead if the ranges are disjoint. Finding a point's only match is less
/// work than two searches and a difference of sums.
fn as_lookup(
    point: PointInRange,
    encoder: &Arc<KeyEncoder>,
    [starts, ends]: &[Codes; 2],
    source: &mut BuildKeys,
    workers: &Workers,
) -> Result<Option<BuiltIndex>> {
    let room = (u128::from(encoder.top) + 1) * source.group_count as u128;
    // Ranges that are together longer than the whole key space must overlap.
    if point.drop_empty([&starts.values, &ends.values], &mut source.groups) > room {
        return Ok(None);
    }
    let ranges = ByStart::new(starts, (ends, Direction::AtLeast), &source.groups, workers)?;
    point.are_apart(&ranges).then(|| lookup::build(point, encoder, ranges, workers)).transpose()
}

/// The index kind that gives counts and sums over the rows that pass `bounds`, in place of the
/// rows.
#[derive(Debug)]
pub(crate) struct PrefixSums {
    pub bounds: Vec<Bound>,
    pub weights: Vec<AggregateInput>,
}

impl IndexKind for PrefixSums {
    fn name(&self) -> &'static str {
        if Bound::share_one_order(&self.bounds) { "sorted" } else { "interval" }
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        let weights = self.weights.iter().map(|weight| weight.key).filter(|_| role == Role::Build);
        self.bounds.iter().map(|bound| bound.keys[role]).chain(weights).collect()
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(96 + 48 * self.weights.len())
    }

    fn bounds(&self) -> &[Bound] {
        &self.bounds
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self { bounds, weights } = self;
        let live = |groups: &[u32]| {
            let rows = 0..groups.len() as u32;
            match groups.contains(&NO_GROUP) {
                true => rows.filter(|&row| groups[row as usize] != NO_GROUP).collect::<Vec<_>>(),
                false => rows.collect(),
            }
        };
        let Some([start, end]) = Bound::ends_of_range(bounds) else {
            let (mut dimensions, mut codes) =
                build_dimensions(bounds.to_vec(), &mut source, workers)?;
            let dimension = dimensions.swap_remove(0);
            let codes = Codes { values: codes.swap_remove(0), top: dimension.encoder.top };
            let numbers = numbers_of(weights, &source, workers)?;
            let (sorted_sums, _) = SortedSums::build(&codes, &source.groups, &numbers, workers)?;
            return Ok((Box::new(OneKeySums { dimension, sorted_sums }), live(&source.groups)));
        };
        let (encoder, codes) = build_shared_encoder([start, end], &mut source, workers)?;
        let codes = codes.map(|values| Codes { values, top: encoder.top });
        if let Some(point) = PointInRange::between([start, end], source.groups.len())
            && let Some(built) = as_lookup(point, &encoder, &codes, &mut source, workers)?
        {
            return Ok(built);
        }
        let numbers = numbers_of(weights, &source, workers)?;
        let is_inverted = |row: usize| codes[0].values[row] > codes[1].values[row];
        let (mut groups, mut order, mut inverted) =
            (std::mem::take(&mut source.groups), vec![], None);
        if (0..groups.len()).any(|row| is_inverted(row) && groups[row] != NO_GROUP) {
            source.groups = vec![NO_GROUP; groups.len()];
            for row in (0..groups.len()).filter(|&row| is_inverted(row)) {
                std::mem::swap(&mut source.groups[row], &mut groups[row]);
            }
            let built =
                Inequalities { bounds: bounds.clone(), bands: vec![] }.build(source, workers)?;
            (inverted, order) = (Some(built.0), built.1);
        }
        order.extend(live(&groups));
        let [starts, ends] = codes;
        let (of_starts, by_start) = SortedSums::build(&starts, &groups, &numbers, workers)?;
        drop(starts);
        let (of_ends, _) = SortedSums::build(&ends, &groups, &numbers, workers)?;
        let bounds = [start.clone(), end.clone()];
        Ok((
            Box::new(IntervalSums {
                encoder,
                bounds,
                by_start_and_end: [of_starts, of_ends],
                ends: ends.values,
                by_start,
                inverted,
            }),
            order,
        ))
    }
}

impl JoinIndex for OneKeySums {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let mut ranges = self.sorted_sums.sorted.ranges(self.dimension.both_limits(keys)?, &groups);
        ranges.iter_mut().for_each(|range| range.end = range.end.max(range.start));
        Ok(Box::new(AggregatingCursor {
            partials: Some(self.sorted_sums.less(&self.sorted_sums, &ranges)),
            others: None,
        }))
    }

    fn name(&self) -> &'static str {
        "sums"
    }

    fn bytes(&self) -> usize {
        self.sorted_sums.bytes() + self.dimension.encoder.bytes()
    }
}

impl JoinIndex for IntervalSums {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let others =
            self.inverted.as_ref().map(|search| search.cursor(keys, groups.clone())).transpose()?;
        let [latest, earliest] = self
            .bounds
            .each_ref()
            .map(|bound| self.encoder.limits(&keys.columns[bound.keys.probe], bound));
        let (latest, earliest, mut groups) = (latest?, earliest?, groups);
        let [is_start_open, is_end_open] =
            self.bounds.each_ref().map(|bound| bound.null_passes.build);
        // These limits come from NULL probe keys, which only an open end can satisfy.
        for (row, group) in groups.iter_mut().enumerate() {
            if latest[row] == 0 && !is_start_open
                || earliest[row] == self.encoder.top && !is_end_open
            {
                *group = NO_GROUP;
            }
        }
        let [by_start, by_end] = &self.by_start_and_end;
        let started = by_start.sorted.ranks(&groups, latest.clone(), 1);
        let ended = by_end.sorted.ranks(&groups, earliest.clone(), 0);
        let ranges: Vec<Range<u32>> =
            ended.into_iter().zip(started).map(|(ended, started)| ended..started).collect();
        let mut partials = by_start.less(by_end, &ranges);
        // An interval that both starts too late and ends too early was subtracted without having
        // been counted, so it is added back.
        for row in (0..groups.len()).filter(|&row| earliest[row] > latest[row] + 1) {
            let between = by_start.sorted.positions(groups[row], latest[row] + 1..earliest[row]);
            partials.scanned += between.len();
            for at in between
                .map(|at| at as usize)
                .filter(|&at| self.ends[self.by_start[at] as usize] < earliest[row])
            {
                partials.matches[row] += 1;
                for (totals, sums) in
                    partials.numbers.iter_mut().flatten().zip(by_start.sums.iter().flatten())
                {
                    totals.add(row, sums.at(at + 1).wrapping_sub(sums.at(at)));
                }
            }
        }
        Ok(Box::new(AggregatingCursor { partials: Some(partials), others }))
    }

    fn name(&self) -> &'static str {
        "sums"
    }

    fn bytes(&self) -> usize {
        let own = self.encoder.bytes() + vec_bytes(&self.ends) + vec_bytes(&self.by_start);
        own + self.by_start_and_end.iter().map(SortedSums::bytes).sum::<usize>()
            + self.inverted.as_ref().map_or(0, |search| search.bytes())
    }
}

struct AggregatingCursor<'a> {
    partials: Option<PartialAggregates>,
    others: Option<Box<dyn Cursor + 'a>>,
}

impl Cursor for AggregatingCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        self.others.as_mut().map_or(Ok(false), |others| others.fill(demand, out))
    }

    fn take_aggregates(&mut self) -> Option<PartialAggregates> {
        self.partials.take()
    }
}
