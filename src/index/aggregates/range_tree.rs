//! Aggregates under one inequality on each of two build keys (a dominance query), by a range tree
//! in the form of a wavelet tree. Points in intervals and overlaps are such queries too.
//!
//! Within a group, the first inequality selects the first `p` rows by `x`, and the second the first
//! `r` by `y`. A binary tree divides the rows by `x`, and each node lists its rows by `y`. So the
//! first `p` rows are one left child for each set bit of `p`, and the matches are a prefix of each
//! such child, whose merged state is stored. A bit for each row of a node says which child it goes
//! to, and counting those bits carries `r` down the tree without a search.
//!
//! ```text
//! x of the rows, by y     2 0 3 1       p = 3, r = 3
//! goes right              1 0 1 0       one of the first 3 goes left, and two right
//! children                0 1 | 2 3     take the first 1 on the left; go right with p = 1, r = 2
//! ```
//!
//! The leaves have 32 rows, which are scanned. A search takes O(log n), and each column of states
//! O(n log n) memory. Nothing is subtracted.

use std::hint::select_unpredictable;
use std::ops::Range;

use datafusion::common::Result;

use super::search::{Merged, Search};
use super::states::{State, States, with_states};
use crate::index::join_index::BuildKeys;
use crate::index::ordered::bound::{Bound, Direction};
use crate::index::ordered::inequalities::{Dimension, build_dimensions};
use crate::index::ordered::key_encoder::Codes;
use crate::index::ordered::sorted::SortedRows;
use crate::kernels::{AHEAD, GroupOffsets, KeyBatch, Workers, prefetch, vec_bytes, vectorised};
use crate::tuning::{Branch, Threshold};

/// A leaf has two to the power of this many rows, which is at most `MOST_IN_LEAF`.
const LEAF_BITS: Threshold = Threshold::new(5, 1);
const MOST_IN_LEAF: usize = 32;

/// The number of levels above the leaves, for a group of this many rows.
pub(super) fn levels(rows: usize) -> usize {
    ((usize::BITS - rows.leading_zeros()) as usize).saturating_sub(LEAF_BITS.get())
}

/// The nodes of one level, side by side. A group's nodes start where the group does.
struct Level {
    /// A left child has two to the power of this many rows, unless its group ends first.
    bit: usize,
    /// For each 64 rows, the bits of those that go left, and how many rows before them do.
    goes_left: Vec<(u64, u32)>,
    /// Where this level starts in each column of states.
    first_state: usize,
}

impl Level {
    fn new(xs: &[u32], bit: usize, first_state: usize) -> Self {
        let mut before = 0;
        let word = |xs: &[u32]| {
            let bits =
                xs.iter().zip(0..).fold(0, |bits, (x, at)| bits | u64::from(!x >> bit & 1) << at);
            before += bits.count_ones();
            (bits, before - bits.count_ones())
        };
        let goes_left = vectorised(
            #[inline(always)]
            || xs.chunks(64).chain([&[][..]]).map(word).collect(),
        );
        Self { bit, goes_left, first_state }
    }

    /// How many of the rows before a position go left.
    #[inline(always)]
    fn left_before(&self, position: u32) -> u32 {
        let (bits, before) = self.goes_left[position as usize / 64];
        before + (bits & !(u64::MAX << (position % 64))).count_ones()
    }

    /// Each node's positions, and where its right child starts.
    fn nodes(&self, groups: &[Range<usize>]) -> impl Iterator<Item = (Range<usize>, usize)> {
        let half = 1 << self.bit;
        groups.iter().flat_map(move |group| {
            let node =
                move |start| (start..group.end.min(start + 2 * half), group.end.min(start + half));
            group.clone().step_by(2 * half).map(node)
        })
    }

    /// Moves each node's values to its children, in the same order.
    fn split<T: Copy>(&self, groups: &[Range<usize>], values: &[T], children: &mut [T]) {
        for (node, mut right) in self.nodes(groups) {
            let mut left = node.start;
            for at in node {
                let goes_left = self.goes_left[at / 64].0 >> (at % 64) & 1 == 1;
                children[select_unpredictable(goes_left, left, right)] = values[at];
                (left, right) = (left + usize::from(goes_left), right + usize::from(!goes_left));
            }
        }
    }
}

pub(super) struct RangeTree {
    /// The rows sorted by `x` and by `y`, each mirrored so that its bounds select a prefix.
    axes: Vec<(Dimension, SortedRows)>,
    /// The root's level first.
    levels: Vec<Level>,
    /// For each row of the leaves, its place within its leaf by `x`.
    leaves: Vec<u8>,
    /// Each column has, for each level, the empty state and then the prefixes of all left children.
    /// The states of the leaves' rows follow, from `first_leaf_state` on.
    columns: Vec<States>,
    first_leaf_state: usize,
}

impl RangeTree {
    /// `bounds` must limit two keys, each in one direction.
    pub fn build(
        bounds: &[Bound],
        columns: Vec<States>,
        source: &mut BuildKeys,
        workers: &Workers,
    ) -> Result<Self> {
        Branch::RangeTree.count();
        let (mut axes, mut orders) = (vec![], vec![]);
        for (dimension, mut codes) in build_dimensions(bounds, source, workers)? {
            codes.face(dimension.bounds[0].direction);
            let (sorted, order) = SortedRows::build(&codes, &source.groups, workers)?;
            axes.push((dimension, sorted));
            orders.push(order);
        }
        let (mut groups, mut x_of_row) = (Vec::<Range<usize>>::new(), vec![0; source.groups.len()]);
        let sizes = GroupOffsets::sizes(&source.groups, source.group_count);
        for size in sizes.into_iter().filter(|&size| size > 0) {
            let start = groups.last().map_or(0, |last| last.end);
            groups.push(start..start + size as usize);
            orders[0][start..].iter().zip(0..size).for_each(|(&row, x)| x_of_row[row as usize] = x);
        }
        let mut xs = workers.gather(&x_of_row, &[&orders[1]])?;
        let (mut children, mut first_state) = (x_of_row, 0);
        children.truncate(xs.len());
        let count = levels(groups.iter().map(Range::len).max().unwrap_or(0));
        let mut levels = vec![];
        for bit in (0..count).rev().map(|level| level + LEAF_BITS.get()) {
            workers.check_cancelled()?;
            let level = Level::new(&xs, bit, first_state);
            level.split(&groups, &xs, &mut children);
            std::mem::swap(&mut xs, &mut children);
            first_state += 1 + level.left_before(xs.len() as u32) as usize;
            levels.push(level);
        }
        let in_leaf = |&x: &u32| (x % (1 << LEAF_BITS.get())) as u8;
        let leaves = xs.iter().map(in_leaf).chain([0; MOST_IN_LEAF]).collect();
        drop((xs, children));
        let mut tree =
            Self { axes, levels, leaves, columns: vec![], first_leaf_state: first_state };
        tree.columns = workers.map(columns, &|column: States, workers| {
            with_states!(column.gather(&orders[1], workers)?, by_y, wrap => {
                tree.states(by_y, &groups, workers).map(wrap)
            })
        })?;
        Ok(tree)
    }

    fn states<S: State>(
        &self,
        mut values: Vec<S>,
        groups: &[Range<usize>],
        workers: &Workers,
    ) -> Result<Vec<S>> {
        let mut states = Vec::with_capacity(self.first_leaf_state + values.len());
        let mut children = values.clone();
        for level in &self.levels {
            workers.check_cancelled()?;
            debug_assert_eq!(states.len(), level.first_state);
            level.split(groups, &values, &mut children);
            std::mem::swap(&mut values, &mut children);
            states.push(S::EMPTY);
            for (node, right) in level.nodes(groups) {
                let mut before = S::EMPTY;
                states.extend(values[node.start..right].iter().map(|&value| {
                    before = before.merge(value);
                    before
                }));
            }
        }
        states.extend(values);
        Ok(states)
    }

    /// For each probe row, the end of the prefix that its bounds select on one axis.
    fn prefix_ends(&self, axis: usize, keys: &KeyBatch, groups: &[u32]) -> Result<Vec<u32>> {
        let (dimension, sorted) = &self.axes[axis];
        let [lower, upper] = dimension.both_limits(keys)?;
        let direction = if upper.is_some() { Direction::AtMost } else { Direction::AtLeast };
        let values = upper.or(lower).unwrap_or_default();
        let mut limits = Codes { values, top: dimension.encoder.top };
        limits.face(direction);
        Ok(sorted.ranks(groups, limits.values, 1))
    }
}

/// Where one probe row's search stands.
#[derive(Clone, Copy)]
struct Descent {
    /// The first position of the current node.
    node: u32,
    /// How many of its group's rows pass the bound on `x`.
    by_x: u32,
    /// How many of the node's rows pass the bound on `y`.
    by_y: u32,
    matches: u32,
}

impl Descent {
    /// Goes down one level. Returns the place of the state to merge, among those of that level.
    #[inline(always)]
    fn step(&mut self, level: &Level) -> u32 {
        let end = level.left_before(self.node + self.by_y);
        let on_left = end - level.left_before(self.node);
        let goes_right = self.by_x >> level.bit & 1 == 1;
        let taken = select_unpredictable(goes_right, on_left, 0);
        self.node += self.by_x & 1 << level.bit;
        self.by_y = select_unpredictable(goes_right, self.by_y - on_left, on_left);
        self.matches += taken;
        select_unpredictable(taken > 0, end, 0)
    }

    /// A bit for each row of the leaf that matches.
    #[inline(always)]
    fn in_leaf(&self, leaves: &[u8]) -> u32 {
        let limit = (self.by_x % (1 << LEAF_BITS.get())) as u8;
        let rows = leaves[self.node as usize..][..MOST_IN_LEAF].iter().zip(0..);
        let passes = rows.fold(0, |bits, (&x, at)| bits | u32::from(x < limit) << at);
        passes & ((1_u64 << self.by_y) - 1) as u32
    }
}

impl Search for RangeTree {
    fn merge_matches(&self, keys: &KeyBatch, groups: &[u32]) -> Result<Merged> {
        let starts = self.axes[0].1.ranks(groups, vec![0; groups.len()], 0);
        let ends =
            self.prefix_ends(0, keys, groups)?.into_iter().zip(self.prefix_ends(1, keys, groups)?);
        let start = |(node, (x, y)): (u32, (u32, u32))| Descent {
            node,
            by_x: x - node,
            by_y: y - node,
            matches: 0,
        };
        let mut descents = Vec::from_iter(starts.into_iter().zip(ends).map(start));
        // All rows take each level together, so that its bits stay in the cache.
        let (mut places, mut in_leaves) = (vec![0; self.levels.len() * groups.len()], vec![]);
        vectorised(
            #[inline(always)]
            || {
                for (level, places) in
                    self.levels.iter().zip(places.chunks_mut(groups.len().max(1)))
                {
                    for (row, place) in places.iter_mut().enumerate() {
                        if let Some(later) = descents.get(row + AHEAD) {
                            prefetch(&level.goes_left, later.node as usize / 64);
                            prefetch(&level.goes_left, (later.node + later.by_y) as usize / 64);
                        }
                        *place = descents[row].step(level);
                    }
                }
                for row in 0..descents.len() {
                    prefetch(
                        &self.leaves,
                        descents.get(row + AHEAD).map_or(0, |later| later.node as usize),
                    );
                    let descent = &mut descents[row];
                    let rows = descent.in_leaf(&self.leaves);
                    descent.matches += rows.count_ones();
                    in_leaves.push((descent.node, rows));
                }
            },
        );
        let merged = |states: &States| with_states!(states, states, wrap => wrap(self.merged(states, &places, &in_leaves)));
        Ok(Merged {
            matches: descents.iter().map(|descent| descent.matches.into()).collect(),
            columns: self.columns.iter().map(merged).collect(),
            scanned: 0,
        })
    }

    fn bytes(&self) -> usize {
        let axes = self.axes.iter().map(|(own, sorted)| own.encoder.bytes() + sorted.bytes());
        let levels = self.levels.iter().map(|level| vec_bytes(&level.goes_left));
        axes.chain(levels).chain(self.columns.iter().map(States::bytes)).sum::<usize>()
            + self.leaves.len()
    }
}

impl RangeTree {
    fn merged<S: State>(&self, states: &[S], places: &[u32], in_leaves: &[(u32, u32)]) -> Vec<S> {
        let leaves = &states[self.first_leaf_state..];
        let of_leaf = |(row, &(node, mut rows)): (usize, &(u32, u32))| {
            prefetch(leaves, in_leaves.get(row + AHEAD).map_or(0, |later| later.0 as usize));
            let (leaf, mut total) = (&leaves[node as usize..], S::EMPTY);
            while rows != 0 {
                total = total.merge(leaf[rows.trailing_zeros() as usize]);
                rows &= rows - 1;
            }
            total
        };
        let mut totals = Vec::from_iter(in_leaves.iter().enumerate().map(of_leaf));
        for (level, places) in self.levels.iter().zip(places.chunks(totals.len().max(1))) {
            let states = &states[level.first_state..];
            for (row, (total, &place)) in totals.iter_mut().zip(places).enumerate() {
                prefetch(states, places.get(row + AHEAD).map_or(0, |&later| later as usize));
                *total = total.merge(states[place as usize]);
            }
        }
        totals
    }
}
