//! Aggregates under bounds on one build key, whose matches are a range of the sorted rows.
//!
//! An exact sum over a range is the difference of two prefix sums. Any other state is merged from
//! at most four stored ones. The rows are cut into blocks, and each row stores the merge from its
//! block's start and the merge to its block's end. A disjoint sparse table covers the whole blocks
//! between: on level `n`, each block stores the merge up to the nearest odd multiple of `2^n`, so
//! that any two blocks meet at such a border on one level.
//!
//! ```text
//! blocks   |  0  |  1  |  2  |  3  |  4  |
//! range       [--------------------]
//! merged      [--][----][----][----]      suffix, two table entries, prefix
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use datafusion::common::Result;

use super::search::{Merged, Search};
use super::states::{State, States, prefixes, with_states};
use crate::index::join_index::BuildKeys;
use crate::index::ordered::bound::Bound;
use crate::index::ordered::inequalities::{Dimension, build_dimensions};
use crate::index::ordered::sorted::SortedRows;
use crate::kernels::{AHEAD, KeyBatch, Workers, prefetch};
use crate::tuning::{Branch, Threshold};

/// A block has two to the power of this many rows.
const BLOCK_BITS: Threshold = Threshold::new(5, 1);

pub(super) struct SortedStates {
    dimension: Dimension,
    sorted: SortedRows,
    /// For each column, its prefix sums or what [`range_table`] gives.
    tables: Vec<States>,
}

impl SortedStates {
    pub fn build(
        bounds: &[Bound],
        columns: Vec<States>,
        source: &mut BuildKeys,
        workers: &Workers,
    ) -> Result<Self> {
        let (dimension, codes) = build_dimensions(bounds, source, workers)?.swap_remove(0);
        let (sorted, order) = SortedRows::build(&codes, &source.groups, workers)?;
        let tables = workers.map(columns, &|column: States, workers| {
            Ok(with_states!(column.gather(&order, workers)?, values, wrap => wrap(range_table(values))))
        })?;
        Ok(Self { dimension, sorted, tables })
    }
}

/// Writes the running merges of `values` to `out`, in the order in which both are given.
fn running<'a, S: State + 'a>(
    values: impl Iterator<Item = &'a S>,
    out: impl Iterator<Item = &'a mut S>,
) {
    values.zip(out).fold(S::EMPTY, |before, (&value, out)| {
        *out = before.merge(value);
        *out
    });
}

/// The values, their prefixes and their suffixes within blocks, and the levels of the sparse table,
/// one after another.
fn range_table<S: State>(mut table: Vec<S>) -> Vec<S> {
    if S::SUBTRACT.is_some() {
        return prefixes(table);
    }
    Branch::SparseTable.count();
    let (rows, block) = (table.len(), 1 << BLOCK_BITS.get());
    let blocks = rows.div_ceil(block);
    let levels = blocks.next_power_of_two().ilog2() as usize;
    table.reserve_exact(2 * rows + levels * blocks);
    table.resize(3 * rows + levels * blocks, S::EMPTY);
    let (values, rest) = table.split_at_mut(rows);
    let (from_start, rest) = rest.split_at_mut(rows);
    let (to_end, sparse) = rest.split_at_mut(rows);
    let outs = from_start.chunks_mut(block).zip(to_end.chunks_mut(block));
    for (values, (from_start, to_end)) in values.chunks(block).zip(outs) {
        running(values.iter(), from_start.iter_mut());
        running(values.iter().rev(), to_end.iter_mut().rev());
    }
    let totals = Vec::from_iter(to_end.iter().copied().step_by(block));
    for (level, entries) in sparse.chunks_mut(blocks.max(1)).enumerate() {
        let halves = totals.chunks(1 << level).zip(entries.chunks_mut(1 << level));
        for (nth, (totals, entries)) in halves.enumerate() {
            match nth % 2 {
                0 => running(totals.iter().rev(), entries.iter_mut().rev()),
                _ => running(totals.iter(), entries.iter_mut()),
            }
        }
    }
    table
}

fn merge_ranges<S: State>(table: &[S], rows: usize, ranges: &[Range<u32>]) -> Vec<S> {
    let ends_of = |range: &Range<u32>| (range.start as usize, range.end as usize);
    if let Some(subtract) = S::SUBTRACT {
        let ranges = ranges.iter().map(ends_of);
        return ranges.map(|(start, end)| subtract(table[end], table[start])).collect();
    }
    let bits = BLOCK_BITS.get();
    let (from_start, to_end, sparse) = (&table[rows..], &table[2 * rows..], &table[3 * rows..]);
    let blocks = rows.div_ceil(1 << bits);
    // The first and the last whole block within a range, and the level on which they meet.
    let between = |start: usize, end: usize| {
        let (low, high) = ((start >> bits) + 1, (end.saturating_sub(1) >> bits).saturating_sub(1));
        (low, high, ((low ^ high) | 1).ilog2() as usize * blocks)
    };
    let merged = |(row, (start, end)): (usize, (usize, usize))| {
        if let Some((start, end)) = ranges.get(row + AHEAD / 2).map(ends_of) {
            let (low, high, level) = between(start, end);
            prefetch(to_end, start);
            prefetch(from_start, end.wrapping_sub(1));
            prefetch(sparse, level + low);
            prefetch(sparse, level + high);
        }
        if start == end || start >> bits == (end - 1) >> bits {
            return table[start..end].iter().fold(S::EMPTY, |all, &one| all.merge(one));
        }
        let (ends, (low, high, level)) =
            (to_end[start].merge(from_start[end - 1]), between(start, end));
        match low.cmp(&high) {
            Ordering::Less => ends.merge(sparse[level + low].merge(sparse[level + high])),
            Ordering::Equal => ends.merge(to_end[low << bits]),
            Ordering::Greater => ends,
        }
    };
    ranges.iter().map(ends_of).enumerate().map(merged).collect()
}

impl Search for SortedStates {
    fn merge_matches(&self, keys: &KeyBatch, groups: &[u32]) -> Result<Merged> {
        let mut ranges = self.sorted.ranges(self.dimension.both_limits(keys)?, groups);
        ranges.iter_mut().for_each(|range| range.end = range.end.max(range.start));
        let rows = self.sorted.words().len();
        let merged = |table: &States| with_states!(table, table, wrap => wrap(merge_ranges(table, rows, &ranges)));
        Ok(Merged {
            matches: ranges.iter().map(|range| range.len() as i64).collect(),
            columns: self.tables.iter().map(merged).collect(),
            scanned: 0,
        })
    }

    fn bytes(&self) -> usize {
        let tables: usize = self.tables.iter().map(States::bytes).sum();
        self.sorted.bytes() + self.dimension.encoder.bytes() + tables
    }
}
