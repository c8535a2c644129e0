//! Finds each probe row's top k by branch and bound on the k-d tree, for any arithmetic sort key.
//!
//! The search is depth first with ordered children. Interval arithmetic gives a lower bound on the
//! key in each child of a node, and the children are taken in about that order. A child is pruned
//! if the filter cannot be true in it, or if its bound cannot beat the k-th best row so far.
//!
//! A row's own key may be known only within bounds, because of rounding. The heap therefore prunes
//! by upper bounds and keeps every row that may be in the top k, which can be more than k.

use std::ops::Range;

use datafusion::common::Result;

use super::child_queue::ChildQueue;
use super::order::DistanceOrder;
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::kdtree::block::BLOCK;
use crate::index::kdtree::evaluator::{ChildBounds, Evaluator, NeededBounds};
use crate::index::kdtree::tree::{KdNode, KdTree, NodeVisit};
use crate::intervals::{InputColumn, Intervals, Lanes};
use crate::kernels::TopKHeap;
use crate::kernels::vectorised;

const ROUNDS_PER_FILL: usize = 1 << 7;
/// The number of probe rows in a tile. Their searches advance in turn, one node in each round, so
/// that the processor has independent work.
const TILE_ROWS: usize = 2 * BLOCK;

/// The state of one probe row's search.
#[derive(Default)]
struct RowSearch {
    /// The unvisited children of each node from the root down. Entries from `depth` on are unused.
    path: Vec<ChildQueue>,
    depth: usize,
    is_at_leaf: bool,
    /// The keys' upper bounds in the node opened last, or `None` if the lower bounds serve as both.
    greatest: Option<Lanes>,
    heap: TopKHeap,
}

impl RowSearch {
    /// Pushes a node's children on the path. `is_exact` says that the order is ascending, and that
    /// the fast path's lower bounds in a leaf are the keys themselves.
    #[inline(always)]
    fn open(
        &mut self,
        node: &KdNode,
        outcome: ChildBounds,
        is_exact: bool,
        distance_order: &DistanceOrder,
    ) {
        let placed;
        let least = match outcome.classes {
            None if is_exact => {
                self.greatest = None;
                outcome.least
            }
            None if !distance_order.options.descending => {
                self.greatest = Some(*outcome.greatest);
                outcome.least
            }
            classes => {
                let classes = classes.unwrap_or(Intervals::numbers(0.0, 0.0).classes);
                placed = distance_order.sort_bounds(&Intervals {
                    least: *outcome.least,
                    greatest: *outcome.greatest,
                    classes,
                });
                self.greatest = Some(placed.1);
                &placed.0
            }
        };
        if self.depth == self.path.len() {
            self.path.resize(self.depth + 1, ChildQueue::default());
        }
        let open = &mut self.path[self.depth];
        (self.depth, self.is_at_leaf) = (self.depth + 1, node.child_rows == 1);
        open.first = if self.is_at_leaf { node.positions(0).start } else { node.first_child };
        open.set(least, node.children & outcome.may_pass);
    }

    /// Adds the rows of a leaf that was just opened to the heap. Then returns the next node to
    /// visit, backtracking as needed, or `None` when the search is over.
    #[inline(always)]
    fn advance(&mut self) -> Option<u32> {
        if self.is_at_leaf {
            let open = &mut self.path[self.depth - 1];
            while let Some(lane) = open.take(self.heap.limit) {
                let greatest = self.greatest.as_ref().unwrap_or(&open.least)[lane];
                self.heap.add(open.least[lane], greatest, open.first + lane as u32);
            }
            self.depth -= 1;
        }
        while let Some(open) = self.path[..self.depth].last_mut() {
            match open.take(self.heap.limit) {
                Some(lane) => return Some(open.first + lane as u32),
                None => self.depth -= 1,
            }
        }
        None
    }
}

pub(crate) struct BranchAndBound<'a> {
    distance_order: &'a DistanceOrder,
    tree: &'a KdTree,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    /// The search of each row of the tile, at `row % TILE_ROWS`.
    walks: Vec<RowSearch>,
    /// The rows of the current tile whose top k have not been emitted.
    unreported: Range<usize>,
    visits: Vec<NodeVisit>,
    next_visits: Vec<NodeVisit>,
}

impl<'a> BranchAndBound<'a> {
    pub fn new(
        distance_order: &'a DistanceOrder,
        tree: &'a KdTree,
        values: Vec<InputColumn>,
        groups: Vec<u32>,
    ) -> Self {
        // Upper bounds matter only in a leaf, or in a descending order, where they do the pruning.
        let wanted = [false, true].map(|has_leaves| NeededBounds {
            filter: [true, false],
            result: [true, has_leaves || distance_order.options.descending],
        });
        let DistanceOrder { program, filter, .. } = distance_order;
        Self {
            distance_order,
            tree,
            evaluator: Evaluator::new(program, *filter, wanted, tree, values, groups.len()),
            groups,
            walks: (0..TILE_ROWS).map(|_| RowSearch::default()).collect(),
            unreported: 0..0,
            visits: vec![],
            next_visits: vec![],
        }
    }

    fn start_tile(&mut self, demand: Demand) {
        self.unreported.end = self.groups.len().min(self.unreported.end + TILE_ROWS);
        for (row, walk) in self.unreported.clone().zip(&mut self.walks) {
            walk.heap.start(demand.first, demand.with_ties);
            self.visits.extend(
                self.tree.root(self.groups[row]).map(|node| NodeVisit { row: row as u32, node }),
            );
        }
    }

    #[inline(always)]
    fn run_round(&mut self) {
        let Self { distance_order, tree, evaluator, walks, visits, next_visits, .. } = self;
        let is_exact = evaluator.is_exact_in_leaves && !distance_order.options.descending;
        for block in visits.chunks(BLOCK) {
            let needs_both_bounds = !is_exact
                && block.iter().any(|visit| tree.nodes[visit.node as usize].child_rows == 1);
            evaluator.evaluate(
                block,
                needs_both_bounds,
                #[inline(always)]
                |visit, outcome| {
                    walks[visit.row as usize % TILE_ROWS].open(
                        &tree.nodes[visit.node as usize],
                        outcome,
                        is_exact,
                        distance_order,
                    )
                },
            );
        }
        for &NodeVisit { row, .. } in &*visits {
            if let Some(node) = walks[row as usize % TILE_ROWS].advance() {
                tree.prefetch(node);
                next_visits.push(NodeVisit { row, node });
            }
        }
        tree.prefetch_ends(next_visits);
        visits.clear();
        std::mem::swap(visits, next_visits);
    }

    /// Returns whether the whole tile has been emitted.
    #[inline(always)]
    fn emit(&mut self, out: &mut Candidates) -> bool {
        while !self.unreported.is_empty() {
            let row = self.unreported.start;
            let heap = &mut self.walks[row % TILE_ROWS].heap;
            heap.finish();
            loop {
                if out.is_full() {
                    return false;
                }
                let Some((position, is_candidate)) = heap.pop() else { break };
                out.push_if(is_candidate, row, position as usize);
            }
            self.unreported.start += 1;
        }
        true
    }
}

impl Cursor for BranchAndBound<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..ROUNDS_PER_FILL {
                    if !self.visits.is_empty() {
                        self.run_round();
                    } else if !self.emit(out) {
                        break;
                    } else if self.unreported.end == self.groups.len() {
                        return false;
                    } else {
                        self.start_tile(demand);
                    }
                }
                true
            },
        ))
    }
}
