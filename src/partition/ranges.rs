//! Cuts the number line into range partitions at the quantiles of a sample, and assigns rows to
//! them.
//!
//! A row of the *owner* side goes to the one partition in which its range starts. A row of the
//! *replica* side is copied to every partition whose *extent*, the span of its owners, it overlaps.
//! So no pair meets twice, and an owner meets all its matches in one partition.
//!
//! Long owners go to coarser levels, as in a hierarchical grid. They would otherwise widen the
//! extents of the short ones, and draw many more replicas.
//!
//! ```text
//! level 0   |--|--|--|--|--|--|--|--|    short owners
//! level 1   |-----------------------|    all longer ones
//! ```

use std::collections::BTreeMap;

use super::key_range::KeyRange;
use crate::tuning::Threshold;

const SAMPLE_ROWS: Threshold = Threshold::new(4096, 32);
/// Each level has this many times fewer partitions than the one before.
const COARSENING: usize = 8;
/// Partitioning is given up if it makes more copies of the average replica than this, or if a
/// larger share of all pairs still meets.
const MOST_COPIES: f64 = 4.0;
const MOST_PAIRS: f64 = 0.6;

/// An evenly spaced sample of one side's key ranges, which halves itself as it grows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    /// One for every `1 << thinning` rows.
    pub rows: Vec<KeyRange>,
    pub thinning: u32,
    /// The longest range seen for each power of two, keyed by its length rounded down to that
    /// power.
    pub longest: BTreeMap<u64, KeyRange>,
    seen: usize,
}

impl Sample {
    pub fn add(&mut self, key_ranges: &[KeyRange]) {
        for &key_range in key_ranges.iter().filter(|key_range| !key_range.is_void()) {
            self.add_length(key_range);
            if self.seen.trailing_zeros() >= self.thinning {
                self.rows.push(key_range);
            }
            self.seen += 1;
            if self.rows.len() > 2 * SAMPLE_ROWS.get() {
                self.rows = self.rows.iter().copied().step_by(2).collect();
                self.thinning += 1;
            }
        }
    }

    pub fn add_length(&mut self, key_range: KeyRange) {
        let known =
            self.longest.entry(power_below(key_range.length()).to_bits()).or_insert(key_range);
        *known = if key_range.length() > known.length() { key_range } else { *known };
    }
}

/// The greatest power of two that is at most `value`, found by clearing the mantissa.
fn power_below(value: f64) -> f64 {
    f64::from_bits(value.to_bits() & f64::INFINITY.to_bits())
}

#[derive(Clone, Debug)]
pub(crate) struct PartitionLevel {
    /// The level takes the owners shorter than this, unless an earlier level does. The last takes
    /// all.
    pub too_long: f64,
    /// Where each partition but the first starts.
    pub cuts: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RangePartitioning {
    pub levels: Vec<PartitionLevel>,
    /// For each partition of each level, the range that its owners cover.
    pub extents: Vec<KeyRange>,
}

impl RangePartitioning {
    /// Cuts the finest level into up to `cells` partitions, with about as many rows of `even` in
    /// each. Also gives the estimated share of all pairs that still meet. `None` if that gains too
    /// little.
    pub fn new(
        owners: &Sample,
        replicas: &Sample,
        even: &Sample,
        mut cells: usize,
    ) -> Option<(Self, f64)> {
        let mut starts: Vec<f64> =
            even.rows.iter().map(|row| row.start).filter(|start| start.is_finite()).collect();
        starts.sort_by(f64::total_cmp);
        let (last, mut bins) = (starts.len().checked_sub(1)?, Self::default());
        while cells > 1 {
            let mut edges: Vec<f64> = (0..=cells).map(|nth| starts[nth * last / cells]).collect();
            let mut widths: Vec<f64> = edges
                .windows(2)
                .map(|pair| pair[1] - pair[0])
                .filter(|&width| width > 0.0)
                .collect();
            widths.sort_by(f64::total_cmp);
            let too_long = power_below(widths.get(widths.len() / 2)? / 2.0).max(f64::MIN_POSITIVE);
            edges.truncate(cells);
            edges.dedup();
            bins.levels.push(PartitionLevel { too_long, cuts: edges.split_off(1) });
            cells /= COARSENING;
        }
        bins.levels.push(PartitionLevel { too_long: f64::INFINITY, cuts: vec![] });
        bins.expect(owners);
        let (mut owned, mut visits) =
            (vec![0.0; bins.extents.len()], vec![0.0; bins.extents.len()]);
        owners
            .rows
            .iter()
            .for_each(|&row| owned[bins.owner_partition(row)] += 1.0 / owners.rows.len() as f64);
        bins.visit(&replicas.rows, |_, bin| visits[bin] += 1.0 / replicas.rows.len() as f64);
        let pairs: f64 =
            owned.iter().zip(&visits).map(|(owners, replicas)| owners * replicas).sum();
        (visits.iter().sum::<f64>() <= MOST_COPIES && pairs <= MOST_PAIRS).then_some((bins, pairs))
    }

    /// Sets each extent to what its level's longest owner would cover from the partition's end.
    fn expect(&mut self, owners: &Sample) {
        let mut longest = vec![None::<f64>; self.levels.len()];
        for row in owners.longest.values() {
            longest[self.level_of(*row)] = Some(row.length());
        }
        for (level, longest) in self.levels.iter().zip(longest) {
            let starts = [f64::NEG_INFINITY].into_iter().chain(level.cuts.iter().copied());
            let ends = level.cuts.iter().copied().chain([f64::INFINITY]);
            // The margin allows for rounding.
            let extent = |(start, end): (f64, f64)| {
                longest.map_or(KeyRange::EMPTY, |longest| KeyRange {
                    start,
                    end: (end + 1.01 * longest).next_up(),
                })
            };
            self.extents.extend(starts.zip(ends).map(extent));
        }
    }

    fn level_of(&self, row: KeyRange) -> usize {
        self.levels
            .iter()
            .position(|level| row.length() < level.too_long)
            .unwrap_or(self.levels.len() - 1)
    }

    pub fn owner_partition(&self, row: KeyRange) -> usize {
        let level = self.level_of(row);
        let before: usize = self.levels[..level].iter().map(|level| level.cuts.len() + 1).sum();
        before + self.levels[level].cuts.partition_point(|&cut| cut <= row.start)
    }

    #[cfg(feature = "ballista")]
    pub fn covers(&self, bin: usize, row: KeyRange) -> bool {
        self.extents[bin].start <= row.start && row.end <= self.extents[bin].end
    }

    /// The partition of each owner. Void rows match nothing, so they are spread round-robin.
    pub fn owner_partitions(&self, rows: &[KeyRange]) -> Vec<u32> {
        let spare = self.levels[0].cuts.len() + 1;
        rows.iter()
            .enumerate()
            .map(|(nth, &row)| if row.is_void() { nth % spare } else { self.owner_partition(row) } as u32)
            .collect()
    }

    /// For each copy of a replica, its row and its partition.
    pub fn replica_partitions(&self, replicas: &[KeyRange]) -> (Vec<u32>, Vec<u32>) {
        let (mut rows, mut bins) = (vec![], vec![]);
        self.visit(replicas, |row, bin| {
            rows.push(row as u32);
            bins.push(bin as u32);
        });
        (rows, bins)
    }

    /// Calls `meets` with the index of each replica and of each partition whose extent it overlaps.
    fn visit(&self, replicas: &[KeyRange], mut meets: impl FnMut(usize, usize)) {
        let mut first = 0;
        for level in &self.levels {
            let own = first..first + level.cuts.len() + 1;
            first = own.end;
            let is_used = |&bin: &usize| {
                self.extents[bin].start != KeyRange::EMPTY.start
                    || self.extents[bin].end != KeyRange::EMPTY.end
            };
            let used: Vec<usize> = own.filter(is_used).collect();
            // The ends of the extents need not be sorted, so the search uses their running maximum.
            let farthest = |most: &mut f64, &bin: &usize| {
                *most = most.max(self.extents[bin].end);
                Some(*most)
            };
            let farthest: Vec<f64> = used.iter().scan(f64::NEG_INFINITY, farthest).collect();
            if used.is_empty() {
                continue;
            }
            for (nth, replica) in replicas.iter().enumerate().filter(|(_, own)| !own.is_void()) {
                let later = &used[farthest.partition_point(|&end| end < replica.start)..];
                for &bin in later.iter().take_while(|&&bin| self.extents[bin].start <= replica.end)
                {
                    if self.extents[bin].end >= replica.start {
                        meets(nth, bin);
                    }
                }
            }
        }
    }
}
