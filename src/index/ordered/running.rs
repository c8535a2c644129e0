//! Totals as differences of running sums, for bounds on one key or on the two ends of an interval.
//!
//! The intervals that meet a probe are those that start early enough, less those that end too early.
//! That holds for intervals that start before they end. The others are searched for as usual.

use std::ops::Range;

use datafusion::common::Result;

use super::axis::Axis;
use super::bound::{Bound, Direction};
use super::codes::Codes;
use super::sorted::SortedRows;
use super::structure::{self, Dimension, build_dimensions};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::keys::for_each_null;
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
        let sums = workers.map(numbers.iter().collect(), &|one: &Option<Numbers>, _| {
            Ok(one.as_ref().map(|one| one.running(&order)))
        })?;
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
    axis: Axis,
    /// On the start, then on the end.
    bounds: [Bound; 2],
    runs: [Run; 2],
    /// The codes of the ends, and the rows in the order of their starts.
    ends: Vec<u64>,
    by_start: Vec<u32>,
    inverted: Option<Box<dyn Search>>,
}

pub(in crate::index) fn build(
    bounds: &[Bound],
    weights: &[Weight],
    mut source: Source,
    workers: &Workers,
) -> Result<Built> {
    let numbers = workers
        .map(weights.to_vec(), &|weight: Weight, _| weight.numbers(&source.column(weight.key)))?;
    let numbers: Vec<Option<Numbers>> = numbers.into_iter().flatten().collect();
    let live = |groups: &[u32]| {
        (0..groups.len() as u32).filter(|&row| groups[row as usize] != NO_GROUP).collect::<Vec<_>>()
    };
    let (start, end) = match bounds {
        [one, other] if !one.shares_axis_with(other) => {
            if one.direction == Direction::AtMost {
                (one, other)
            } else {
                (other, one)
            }
        }
        _ => {
            let (mut dimensions, mut codes) =
                build_dimensions(bounds.to_vec(), &mut source, workers)?;
            let dimension = dimensions.swap_remove(0);
            let codes = Codes { values: codes.swap_remove(0), top: dimension.axis.top };
            let (run, _) = Run::build(&codes, &source.groups, &numbers, workers)?;
            return Ok((Box::new(OneKey { dimension, run }), live(&source.groups)));
        }
    };
    let keys = [start, end].map(|bound| source.column(bound.keys.broadcast));
    let (axis, mut starts) = Axis::build(&keys.concat(), source.group_count, workers)?;
    let mut codes = [starts.split_off(source.groups.len()), starts];
    codes.reverse();
    for ((bound, keys), codes) in [start, end].into_iter().zip(&keys).zip(&mut codes) {
        match bound.null_passes.broadcast || bound.null_passes.probe {
            true => for_each_null(keys, |row| {
                codes[row] = axis.null_code(bound.direction, bound.null_passes.broadcast)
            }),
            false => for_each_null(keys, |row| source.groups[row] = NO_GROUP),
        }
    }
    let mut groups = source.groups.clone();
    for (row, group) in groups.iter_mut().enumerate() {
        *(if codes[0][row] > codes[1][row] { group } else { &mut source.groups[row] }) = NO_GROUP;
    }
    let (inverted, mut order) = match source.groups.iter().any(|&group| group != NO_GROUP) {
        true => structure::build(bounds, &[], source, workers)
            .map(|(search, order)| (Some(search), order))?,
        false => (None, vec![]),
    };
    order.extend(live(&groups));
    let [starts, ends] = codes.map(|values| Codes { values, top: axis.top });
    let ((of_starts, by_start), (of_ends, _)) = workers.join(
        |workers| Run::build(&starts, &groups, &numbers, workers),
        |workers| Run::build(&ends, &groups, &numbers, workers),
    )?;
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
        let limits = |direction| self.dimension.limits(keys, direction);
        let mut ranges = self.run.sorted.ranges(
            limits(Direction::AtLeast)?.as_deref(),
            limits(Direction::AtMost)?.as_deref(),
            &groups,
        );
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
        let started = by_start.sorted.ranks(&groups, |row| latest[row] + 1);
        let ended = by_end.sorted.ranks(&groups, |row| earliest[row]);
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
