//! Counts and exact sums over the intervals that a probe row overlaps, from two sets of prefix sums.
//!
//! The rows are sorted twice, by start and by end:
//!
//! ```text
//! matches = intervals that start early enough - intervals that end too early
//! ```
//!
//! That holds if everything that ends too early also starts early enough, which leaves two
//! exceptions. Build intervals that end before they start are left to the caller. For a probe
//! interval that ends before it starts, a scan corrects the result.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;

use super::search::{Merged, Search};
use super::states::{State, States, prefixes, with_states};
use crate::index::join_index::BuildKeys;
use crate::index::ordered::bound::Bound;
use crate::index::ordered::inequalities::build_shared_encoder;
use crate::index::ordered::key_encoder::KeyEncoder;
use crate::index::ordered::sorted::SortedRows;
use crate::kernels::{KeyBatch, NO_GROUP, Workers, vec_bytes};

pub(super) struct IntervalSums {
    encoder: Arc<KeyEncoder>,
    /// The bound on the start, then the bound on the end.
    bounds: [Bound; 2],
    by_start: SortedRows,
    by_end: SortedRows,
    /// For each column, the prefix sums of the rows by start followed by the rows by end.
    sums: Vec<States>,
    /// The code of each build row's end.
    ends: Vec<u64>,
    /// The build rows in the order of their starts.
    order: Vec<u32>,
}

impl IntervalSums {
    /// The intervals that end before they start lose their group, and are returned as
    /// `(row, former group)`.
    pub fn build(
        bounds: [&Bound; 2],
        columns: Vec<States>,
        source: &mut BuildKeys,
        workers: &Workers,
    ) -> Result<(Self, Vec<(u32, u32)>)> {
        let (encoder, [starts, ends]) = build_shared_encoder(bounds, source, workers)?;
        let mut inverted = vec![];
        for (row, group) in source.groups.iter_mut().enumerate() {
            if starts.values[row] > ends.values[row] && *group != NO_GROUP {
                inverted.push((row as u32, std::mem::replace(group, NO_GROUP)));
            }
        }
        let (by_start, order) = SortedRows::build(&starts, &source.groups, workers)?;
        drop(starts);
        let (by_end, end_order) = SortedRows::build(&ends, &source.groups, workers)?;
        let sums = workers.map(columns, &|column: States, workers| {
            Ok(with_states!(column, values, wrap => {
                wrap(prefixes(workers.gather(&values, &[&order, &end_order])?))
            }))
        })?;
        let (bounds, ends) = (bounds.map(Bound::clone), ends.values);
        Ok((Self { encoder, bounds, by_start, by_end, sums, ends, order }, inverted))
    }

    /// For each range, the sum by start at its end less the sum by end at its start. `missed` has
    /// further `(probe row, position by start)` to add.
    fn differences<S: State>(
        &self,
        sums: &[S],
        ranges: &[Range<u32>],
        missed: impl Iterator<Item = (usize, usize)>,
    ) -> Vec<S> {
        debug_assert!(S::SUBTRACT.is_some(), "only exact sums are planned for this structure");
        let subtract = |all, part| S::SUBTRACT.map_or(all, |subtract| subtract(all, part));
        let by_end = &sums[self.order.len()..];
        let difference = |range: &Range<u32>| {
            subtract(sums[range.end as usize], subtract(by_end[range.start as usize], by_end[0]))
        };
        let mut totals = Vec::from_iter(ranges.iter().map(difference));
        missed.for_each(|(row, at)| {
            totals[row] = totals[row].merge(subtract(sums[at + 1], sums[at]))
        });
        totals
    }
}

impl Search for IntervalSums {
    fn merge_matches(&self, keys: &KeyBatch, groups: &[u32]) -> Result<Merged> {
        let limits = |bound: &Bound| self.encoder.limits(&keys.columns[bound.keys.probe], bound);
        let (latest, earliest) = (limits(&self.bounds[0])?, limits(&self.bounds[1])?);
        let [is_start_open, is_end_open] =
            self.bounds.each_ref().map(|bound| bound.null_passes.build);
        let mut groups = groups.to_vec();
        // These limits come from NULL probe keys, which only an open end can satisfy.
        for (row, group) in groups.iter_mut().enumerate() {
            if latest[row] == 0 && !is_start_open
                || earliest[row] == self.encoder.top && !is_end_open
            {
                *group = NO_GROUP;
            }
        }
        let started = self.by_start.ranks(&groups, latest.clone(), 1);
        let ended = self.by_end.ranks(&groups, earliest.clone(), 0);
        let ranges = Vec::from_iter(ended.into_iter().zip(started).map(|(from, to)| from..to));
        // An interval that both starts too late and ends too early is subtracted without having
        // been counted, so it is added back.
        let inverted = (0..groups.len()).filter(|&row| earliest[row] > latest[row] + 1);
        let too_late = Vec::from_iter(inverted.map(|row| {
            (row, self.by_start.positions(groups[row], latest[row] + 1..earliest[row]))
        }));
        let missed = || {
            let all =
                too_late.iter().flat_map(|(row, all)| all.clone().map(|at| (*row, at as usize)));
            all.filter(|&(row, at)| self.ends[self.order[at] as usize] < earliest[row])
        };
        let mut matches = Vec::from_iter(
            ranges.iter().map(|range| i64::from(range.end) - i64::from(range.start)),
        );
        missed().for_each(|(row, _)| matches[row] += 1);
        let merged = |sums: &States| with_states!(sums, sums, wrap => wrap(self.differences(sums, &ranges, missed())));
        Ok(Merged {
            matches,
            columns: self.sums.iter().map(merged).collect(),
            scanned: too_late.iter().map(|(_, all)| all.len()).sum(),
        })
    }

    fn bytes(&self) -> usize {
        let sorted = self.by_start.bytes() + self.by_end.bytes() + self.encoder.bytes();
        let sums: usize = self.sums.iter().map(States::bytes).sum();
        sorted + sums + vec_bytes(&self.ends) + vec_bytes(&self.order)
    }
}
