//! Finds the range that holds a point, when no two ranges overlap, as in a table of IP ranges.
//!
//! Each range is stored as two edges: the last value before it, and its own last value. Since the
//! ranges are disjoint, all edges form one sorted list. A point is inside a range exactly if an odd
//! number of edges lie below it, so one rank query answers a probe row.
//!
//! ```text
//! ranges  10..=19  30..=39      15 has rank 1: range 0
//! edges   9  19    29  39       25 has rank 2: no range
//! ```

use std::slice::from_ref;
use std::sync::Arc;

use datafusion::common::Result;

use super::layering::ByStart;
use crate::index::candidates::Cursor;
use crate::index::cursors::{NO_POSITION, OneMatchCursor};
use crate::index::join_index::{BuiltIndex, JoinIndex, MAX_ROWS};
use crate::index::ordered::bound::Bound;
use crate::index::ordered::key_encoder::KeyEncoder;
use crate::index::ordered::sorted::put_in_groups;
use crate::kernels::{KeyBatch, NO_GROUP, SortedWords, Workers, for_each_null, map_in_place};

/// The condition that one probe key lies between the start and the end of a build row's range. All
/// three must use the same key encoder.
#[derive(Clone, Copy)]
pub(crate) struct PointInRange {
    key: usize,
    /// Whether the bounds on the start and on the end are strict.
    excludes: [bool; 2],
}

impl PointInRange {
    pub fn between([start, end]: [&Bound; 2], rows: usize) -> Option<Self> {
        let is_point = start.keys.probe == end.keys.probe
            && !(start.null_passes.probe || end.null_passes.probe);
        (is_point && 2 * rows <= MAX_ROWS)
            .then_some(Self { key: start.keys.probe, excludes: [start.strict, end.strict] })
    }

    /// The last code before a range, and the last code in it. The subtraction may saturate, because
    /// no point has the code zero.
    #[inline(always)]
    fn edges(self, start: u64, end: u64) -> [u64; 2] {
        [
            start.saturating_sub((!self.excludes[0]).into()),
            end.saturating_sub(self.excludes[1].into()),
        ]
    }

    /// Gives `NO_GROUP` to the ranges that hold no point.
    pub fn drop_empty(self, [starts, ends]: [&[u64]; 2], groups: &mut [u32]) {
        for ((&start, &end), group) in starts.iter().zip(ends).zip(groups) {
            let [before, last] = self.edges(start, end);
            *group = if before >= last { NO_GROUP } else { *group };
        }
    }

    /// Whether no two of the ranges hold the same point.
    pub fn are_apart(self, ranges: &ByStart) -> bool {
        let edges = |at: usize| self.edges(ranges.starts[at], ranges.ends[at]);
        (1..ranges.rows.len()).all(|at| edges(at - 1)[1] <= edges(at)[0])
    }
}

struct DisjointRangeIndex {
    key: usize,
    encoder: Arc<KeyEncoder>,
    edges: SortedWords,
}

/// The ranges must be disjoint, as [`PointInRange::are_apart`] checks.
pub(crate) fn build(
    point: PointInRange,
    encoder: &Arc<KeyEncoder>,
    ranges: ByStart,
    workers: &Workers,
) -> Result<BuiltIndex> {
    let ByStart { rows, starts, ends } = ranges;
    let edges =
        workers.collect(rows.len(), |some| some.map(|at| point.edges(starts[at], ends[at])))?;
    drop((starts, ends));
    let edges = SortedWords::new(edges.into_flattened(), workers)?;
    Ok((Box::new(DisjointRangeIndex { key: point.key, encoder: Arc::clone(encoder), edges }), rows))
}

impl JoinIndex for DisjointRangeIndex {
    fn cursor(&self, keys: &KeyBatch, mut groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let key = &keys.columns[self.key];
        for_each_null(from_ref(key), |row| groups[row] = NO_GROUP);
        let mut words = self.encoder.codes(key)?;
        put_in_groups(&mut words, &groups, self.encoder.top, 0, |code| code);
        let mut ranks = self.edges.ranks(&words);
        map_in_place(&mut ranks, |rank| if rank % 2 == 1 { rank / 2 } else { NO_POSITION });
        Ok(Box::new(OneMatchCursor::new(ranks)))
    }

    fn name(&self) -> &'static str {
        "interval"
    }

    fn bytes(&self) -> usize {
        self.encoder.bytes() + self.edges.bytes()
    }
}
