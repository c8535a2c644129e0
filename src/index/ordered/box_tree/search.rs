//! Searches the box tree for a tile of probe rows at a time.
//!
//! A recursive search for one row would branch unpredictably at every node. Instead, each height of
//! the tree has a work list of [`OpenNode`]s for all rows of the tile. One pass over a list visits
//! one child of each entry and tests that child's 16 children with vector instructions, with hardly
//! a branch that depends on the data. A subtree that matches as a whole is emitted as one range,
//! without being visited.

use std::ops::Range;

use datafusion::common::Result;

use super::{BoxLevel, BoxTree, FANOUT};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::ordered::key_encoder::Codes;
use crate::kernels::{NO_GROUP, lanes_within, signed, vectorised};

const TILE_ROWS: usize = 256;
/// How many passes over its work lists a cursor makes before it lets other work run.
const PASSES_PER_FILL: usize = 1 << 10;
/// A query that touches fewer children of a node is unlikely to cover one, so that is not tested.
const WIDE: u32 = 6;

/// A node, a row of the tile, and a bit for each child that this row has yet to visit.
#[derive(Clone, Copy, Default)]
struct OpenNode {
    node: u32,
    row: u16,
    children: u16,
}

impl OpenNode {
    #[inline(always)]
    fn take_child(&mut self) -> u32 {
        let child = self.node * FANOUT as u32 + self.children.trailing_zeros();
        self.children &= self.children.wrapping_sub(1);
        child
    }
}

pub(crate) struct BoxCursor<'a> {
    tree: &'a BoxTree,
    limits: Vec<Codes>,
    groups: Vec<u32>,
    tile: Range<usize>,
    /// For each row of the tile, its limit in every dimension.
    queries: Vec<i64>,
    /// For each row of the tile, whether it needs more candidates.
    is_wanted: [bool; TILE_ROWS],
    /// The work list of each height, from the leaves up. The last is for an imaginary parent of the
    /// root.
    open: Vec<Vec<OpenNode>>,
    /// Nodes with children that match as a whole, and the height of each node.
    covered: Vec<(OpenNode, usize)>,
}

impl<'a> BoxCursor<'a> {
    pub fn new(tree: &'a BoxTree, limits: Vec<Codes>, groups: Vec<u32>) -> Self {
        let (queries, open) =
            (vec![0; TILE_ROWS * tree.dimensions], vec![vec![]; tree.levels.len() + 1]);
        let is_wanted = [false; TILE_ROWS];
        Self { tree, limits, groups, tile: 0..0, queries, is_wanted, open, covered: vec![] }
    }

    fn start_tile(&mut self, demand: Demand) {
        self.tile = self.tile.end..self.groups.len().min(self.tile.end + TILE_ROWS);
        let (dimensions, groups) = (self.tree.dimensions, &self.groups[self.tile.clone()]);
        for (dimension, limits) in self.limits.iter().enumerate() {
            let queries = self.queries.chunks_exact_mut(dimensions);
            for (query, &limit) in queries.zip(&limits.values[self.tile.clone()]) {
                query[dimension] = signed(limit);
            }
        }
        for (row, (query, &group)) in
            self.queries.chunks_exact_mut(dimensions).zip(groups).enumerate()
        {
            if let [own, mirrored] = &mut query[self.limits.len()..] {
                (*own, *mirrored) = (signed(group.into()), signed((!group).into()));
            }
            self.is_wanted[row] = group != NO_GROUP && demand.wants(self.tile.start + row);
        }
        let above_root = (0..groups.len() as u16).map(|row| OpenNode { node: 0, row, children: 1 });
        self.open[self.tree.levels.len()].extend(above_root);
    }

    /// Visits one child of each node that is open at this height.
    #[inline(always)]
    fn descend(&mut self, height: usize, dimensions: usize) {
        let BoxLevel { least, greatest } = &self.tree.levels[height - 1];
        let (least, queries) = (least.as_slice(), self.queries.as_slice());
        let (lower, upper) = self.open.split_at_mut(height);
        let (below, open) = (&mut lower[height - 1], &mut upper[0]);
        let (mut added, mut kept) = (below.len(), 0);
        below.resize(added + open.len(), OpenNode::default());
        let (new, old) = (below.as_mut_slice(), open.as_mut_slice());
        for at in 0..old.len() {
            let mut parent = old[at];
            let (node, row) = (parent.take_child(), usize::from(parent.row) % TILE_ROWS);
            let (query, first) =
                (&queries[row * dimensions..(row + 1) * dimensions], node as usize * dimensions);
            let mut children = lanes_within(&least[first..first + dimensions], query);
            if height > 1 && children.count_ones() >= WIDE {
                let inside = lanes_within(&greatest[first..first + dimensions], query);
                self.covered.extend(
                    (inside != 0)
                        .then_some((OpenNode { node, children: inside, ..parent }, height - 1)),
                );
                children &= !inside;
            }
            (new[added], old[kept]) = (OpenNode { node, children, ..parent }, parent);
            added += usize::from(self.is_wanted[row] & (children != 0));
            kept += usize::from(self.is_wanted[row] & (parent.children != 0));
        }
        below.truncate(added);
        open.truncate(kept);
    }

    /// Emits one matching row of each open leaf, as far as `out` has room.
    #[inline(always)]
    fn emit_rows(&mut self, first_only: bool, out: &mut Candidates) {
        let (open, is_wanted, first_row) =
            (&mut self.open[0], &mut self.is_wanted, self.tile.start as u32);
        out.append(|slots, room| {
            let first = open.len().saturating_sub(room);
            let (mut found, mut kept) = (0, first);
            for at in first..open.len() {
                let mut leaf = open[at];
                let is_wanted = &mut is_wanted[usize::from(leaf.row) % TILE_ROWS];
                slots.write(found, first_row + u32::from(leaf.row), leaf.take_child());
                found += usize::from(*is_wanted);
                *is_wanted &= !first_only;
                open[kept] = leaf;
                kept += usize::from(*is_wanted & (leaf.children != 0));
            }
            open.truncate(kept);
            found
        });
    }

    fn emit_covered(&mut self, first_only: bool, out: &mut Candidates) {
        while !out.is_full()
            && let Some((mut open, height)) = self.covered.pop()
        {
            let (row, rows) = (usize::from(open.row), FANOUT.pow(height as u32));
            if !self.is_wanted[row] {
                continue;
            }
            let start = open.take_child() as usize * rows;
            out.push_range(
                self.tile.start + row,
                start as u32..self.tree.rows.min(start + rows) as u32,
            );
            self.is_wanted[row] = !first_only;
            self.covered.extend((open.children != 0).then_some((open, height)));
        }
    }
}

impl Cursor for BoxCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        for (is_wanted, row) in self.is_wanted.iter_mut().zip(self.tile.clone()) {
            *is_wanted &= demand.wants(row);
        }
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..PASSES_PER_FILL {
                    if out.is_full() {
                        break;
                    }
                    // Long lists make efficient loops. Taking the lowest long list first keeps the
                    // lists from growing without bound.
                    let long = self.open.iter().position(|open| open.len() >= TILE_ROWS / 2);
                    match long.or_else(|| self.open.iter().rposition(|open| !open.is_empty())) {
                        _ if !self.covered.is_empty() => self.emit_covered(demand.first_only, out),
                        Some(0) => self.emit_rows(demand.first_only, out),
                        // A constant lets the compiler unroll the loop for boxes in a plane.
                        Some(height) if self.tree.dimensions == 4 => self.descend(height, 4),
                        Some(height) => self.descend(height, self.tree.dimensions),
                        None if self.tile.end == self.groups.len() => return false,
                        None => self.start_tile(demand),
                    }
                }
                true
            },
        ))
    }
}
