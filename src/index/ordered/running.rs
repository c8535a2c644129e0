//! Totals as differences of running sums, for bounds on one key or on the two ends of an interval.
//!
//! The intervals that meet a probe are those that start early enough, less those that end too early.
//! That holds for intervals that start before they end. The others are searched for as usual.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;

use super::axis::Axis;
use super::bound::{Bound, Direction};
use super::codes::Codes;
use super::interval::ByStart;
use super::interval::lookup::{self, Point};
use super::sorted::SortedRows;
use super::structure::{self, Dimension, build_dimensions, build_shared_axis};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::search::{Built, KeyBatch, NO_GROUP, Search, Source, vec_bytes};
use crate::index::tally::{Numbers, Tally, Weight};
use crate::workers::Workers;

/// The rows in one order, with their running sums.
struct Run {
    sorted: SortedRows,
    sums: Vec<Option<Numbers>>,
}

impl Run {
    fn build(
        codes: &Codes,
        groups: &[u32],
        numbers: &[Option<Numbers>],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (sorted, order) = SortedRows::build(codes, groups, workers)?;
        let running = |one: &Option<Numbers>| one.as_ref().map(|one| one.running(&order, workers));
        let sums = numbers.iter().map(|one| running(one).transpose()).collect::<Result<_>>()?;
        Ok((Self { sorted, sums }, order))
    }

    fn less(&self, starts: &Self, ranges: &[Range<u32>]) -> Tally {
        let both = self.sums.iter().zip(&starts.sums);
        Tally {
            partners: ranges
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
        self.sorted.bytes() + self.sums.iter().flatten().map(Numbers::bytes).sum::<usize>()
    }
}

struct OneKey {
    dimension: Dimension,
    run: Run,
}

struct TwoEnds {
    axis: Arc<Axis>,
    /// On the start, then on the end.
    bounds: [Bound; 2],
    runs: [Run; 2],
    /// The codes of the ends, and the rows in the order of their starts.
    ends: Vec<u64>,
    by_start: Vec<u32>,
    inverted: Option<Box<dyn Search>>,
}

fn numbers_of(
    weights: &[Weight],
    source: &Source,
    workers: &Workers,
) -> Result<Vec<Option<Numbers>>> {
    let numbers = workers.map(weights.to_vec(), &|weight: Weight, workers| {
        weight.numbers(&source.column(weight.key), workers)
    })?;
    Ok(numbers.into_iter().flatten().collect())
}

/// Where no point has two partners, finding the one is less work than two searches and two sums.
fn as_lookup(
    point: Point,
    axis: &Arc<Axis>,
    [starts, ends]: &[Codes; 2],
    source: &mut Source,
    workers: &Workers,
) -> Result<Option<Built>> {
    let room = (u128::from(axis.top) + 1) * source.group_count as u128;
    if point.drop_empty([&starts.values, &ends.values], &mut source.groups) > room {
        return Ok(None);
    }
    let ranges = ByStart::new(starts, (ends, Direction::AtLeast), &source.groups, workers)?;
    point.are_apart(&ranges).then(|| lookup::build(point, axis, ranges, workers)).transpose()
}

pub(in crate::index) fn build(
    bounds: &[Bound],
    weights: &[Weight],
    mut source: Source,
    workers: &Workers,
) -> Result<Built> {
    let live = |groups: &[u32]| {
        let rows = 0..groups.len() as u32;
        match groups.contains(&NO_GROUP) {
            true => rows.filter(|&row| groups[row as usize] != NO_GROUP).collect::<Vec<_>>(),
            false => rows.collect(),
        }
    };
    let Some([start, end]) = Bound::ends_of_range(bounds) else {
        let (mut dimensions, mut codes) = build_dimensions(bounds.to_vec(), &mut source, workers)?;
        let dimension = dimensions.swap_remove(0);
        let codes = Codes { values: codes.swap_remove(0), top: dimension.axis.top };
        let numbers = numbers_of(weights, &source, workers)?;
        let (run, _) = Run::build(&codes, &source.groups, &numbers, workers)?;
        return Ok((Box::new(OneKey { dimension, run }), live(&source.groups)));
    };
    let (axis, codes) = build_shared_axis([start, end], &mut source, workers)?;
    let codes = codes.map(|values| Codes { values, top: axis.top });
    if let Some(point) = Point::between([start, end], source.groups.len())
        && let Some(built) = as_lookup(point, &axis, &codes, &mut source, workers)?
    {
        return Ok(built);
    }
    let numbers = numbers_of(weights, &source, workers)?;
    let is_inverted = |row: usize| codes[0].values[row] > codes[1].values[row];
    let (mut groups, mut order, mut inverted) = (std::mem::take(&mut source.groups), vec![], None);
    if (0..groups.len()).any(|row| is_inverted(row) && groups[row] != NO_GROUP) {
        source.groups = vec![NO_GROUP; groups.len()];
        for row in (0..groups.len()).filter(|&row| is_inverted(row)) {
            std::mem::swap(&mut source.groups[row], &mut groups[row]);
        }
        let built = structure::build(bounds, &[], source, workers)?;
        (inverted, order) = (Some(built.0), built.1);
    }
    order.extend(live(&groups));
    let [starts, ends] = codes;
    let (of_starts, by_start) = Run::build(&starts, &groups, &numbers, workers)?;
    drop(starts);
    let (of_ends, _) = Run::build(&ends, &groups, &numbers, workers)?;
    let bounds = [start.clone(), end.clone()];
    Ok((
        Box::new(TwoEnds {
            axis,
            bounds,
            runs: [of_starts, of_ends],
            ends: ends.values,
            by_start,
            inverted,
        }),
        order,
    ))
}

impl Search for OneKey {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let mut ranges = self.run.sorted.ranges(self.dimension.both_limits(keys)?, &groups);
        ranges.iter_mut().for_each(|range| range.end = range.end.max(range.start));
        Ok(Box::new(Tallied { tally: Some(self.run.less(&self.run, &ranges)), others: None }))
    }

    fn kind(&self) -> &'static str {
        "sums"
    }

    fn bytes(&self) -> usize {
        self.run.bytes() + self.dimension.axis.bytes()
    }
}

impl Search for TwoEnds {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let others =
            self.inverted.as_ref().map(|search| search.cursor(keys, groups.clone())).transpose()?;
        let [latest, earliest] = self
            .bounds
            .each_ref()
            .map(|bound| self.axis.limits(&keys.columns[bound.keys.probe], bound));
        let (latest, earliest, mut groups) = (latest?, earliest?, groups);
        let [is_start_open, is_end_open] =
            self.bounds.each_ref().map(|bound| bound.null_passes.broadcast);
        for (row, group) in groups.iter_mut().enumerate() {
            if latest[row] == 0 && !is_start_open || earliest[row] == self.axis.top && !is_end_open
            {
                *group = NO_GROUP;
            }
        }
        let [by_start, by_end] = &self.runs;
        let started = by_start.sorted.ranks(&groups, latest.clone(), 1);
        let ended = by_end.sorted.ranks(&groups, earliest.clone(), 0);
        let ranges: Vec<Range<u32>> =
            ended.into_iter().zip(started).map(|(ended, started)| ended..started).collect();
        let mut tally = by_start.less(by_end, &ranges);
        // An interval that both starts too late and ends too early was taken off without being counted.
        for row in (0..groups.len()).filter(|&row| earliest[row] > latest[row] + 1) {
            let between = by_start.sorted.positions(groups[row], latest[row] + 1..earliest[row]);
            tally.scanned += between.len();
            for at in between
                .map(|at| at as usize)
                .filter(|&at| self.ends[self.by_start[at] as usize] < earliest[row])
            {
                tally.partners[row] += 1;
                for (totals, sums) in
                    tally.numbers.iter_mut().flatten().zip(by_start.sums.iter().flatten())
                {
                    totals.add(row, sums.at(at + 1).wrapping_sub(sums.at(at)));
                }
            }
        }
        Ok(Box::new(Tallied { tally: Some(tally), others }))
    }

    fn kind(&self) -> &'static str {
        "sums"
    }

    fn bytes(&self) -> usize {
        let own = self.axis.bytes() + vec_bytes(&self.ends) + vec_bytes(&self.by_start);
        own + self.runs.iter().map(Run::bytes).sum::<usize>()
            + self.inverted.as_ref().map_or(0, |search| search.bytes())
    }
}

struct Tallied<'a> {
    tally: Option<Tally>,
    others: Option<Box<dyn Cursor + 'a>>,
}

impl Cursor for Tallied<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        self.others.as_mut().map_or(Ok(false), |others| others.fill(demand, out))
    }

    fn take_tally(&mut self) -> Option<Tally> {
        self.tally.take()
    }
}
