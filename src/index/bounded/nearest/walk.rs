//! Walks the tree for each probe row, the most promising node first.

use std::ops::Range;

use datafusion::common::Result;

use super::order::Nearness;
use super::tickets::Open;
use crate::index::bounded::block::BLOCK;
use crate::index::bounded::evaluator::{Evaluator, Outcome, Wanted};
use crate::index::bounded::inputs::Values;
use crate::index::bounded::spans::{Lanes, Spans};
use crate::index::bounded::tree::{Node, Tree, Visit};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::leaders::Leaders;
use crate::native::vectorised;

const ROUNDS_PER_FILL: usize = 1 << 7;
/// These rows take their steps in turn, so that the processor has independent work.
const TILE_ROWS: usize = 2 * BLOCK;

/// The search of one row.
#[derive(Default)]
struct Walk {
    /// Those from `depth` on are spare.
    path: Vec<Open>,
    depth: usize,
    is_at_leaf: bool,
    /// The greatest keys in that leaf, unless they are the least.
    greatest: Option<Lanes>,
    leaders: Leaders,
}

impl Walk {
    /// `is_exact` if a leaf's least keys are also its greatest, where they are finite numbers.
    #[inline(always)]
    fn open(&mut self, node: &Node, outcome: Outcome, is_exact: bool, nearness: &Nearness) {
        let placed;
        let least = match outcome.kinds {
            None if is_exact => {
                self.greatest = None;
                outcome.least
            }
            None if !nearness.options.descending => {
                self.greatest = Some(*outcome.greatest);
                outcome.least
            }
            kinds => {
                let kinds = kinds.unwrap_or(Spans::numbers(0.0, 0.0).kinds);
                placed = nearness.places(&Spans {
                    least: *outcome.least,
                    greatest: *outcome.greatest,
                    kinds,
                });
                self.greatest = Some(placed.1);
                &placed.0
            }
        };
        if self.depth == self.path.len() {
            self.path.resize(self.depth + 1, Open::default());
        }
        let open = &mut self.path[self.depth];
        (self.depth, self.is_at_leaf) = (self.depth + 1, node.child_rows == 1);
        open.first = if self.is_at_leaf { node.positions(0).start } else { node.first_child };
        open.set(least, node.children & outcome.may_pass);
    }

    /// Goes on from the node that was opened last. Returns the one to visit next, if any is left.
    #[inline(always)]
    fn advance(&mut self) -> Option<u32> {
        if self.is_at_leaf {
            let open = &mut self.path[self.depth - 1];
            while let Some(lane) = open.take(self.leaders.limit) {
                let greatest = self.greatest.as_ref().unwrap_or(&open.least)[lane];
                self.leaders.add(open.least[lane], greatest, open.first + lane as u32);
            }
            self.depth -= 1;
        }
        while let Some(open) = self.path[..self.depth].last_mut() {
            match open.take(self.leaders.limit) {
                Some(lane) => return Some(open.first + lane as u32),
                None => self.depth -= 1,
            }
        }
        None
    }
}

pub(super) struct BestFirst<'a> {
    nearness: &'a Nearness,
    tree: &'a Tree,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    /// By a row's place in its tile.
    walks: Vec<Walk>,
    /// The rows of the current tile whose leaders have not been handed over.
    unreported: Range<usize>,
    visits: Vec<Visit>,
    next_visits: Vec<Visit>,
}

impl<'a> BestFirst<'a> {
    pub fn new(
        nearness: &'a Nearness,
        tree: &'a Tree,
        values: Vec<Values>,
        groups: Vec<u32>,
    ) -> Self {
        // Only in a leaf does the last place that a child can take matter.
        let wanted = [false, true].map(|has_leaves| Wanted {
            filter: [true, false],
            result: [true, has_leaves || nearness.options.descending],
        });
        Self {
            nearness,
            tree,
            evaluator: Evaluator::new(
                &nearness.program,
                nearness.filter,
                wanted,
                tree,
                values,
                groups.len(),
            ),
            groups,
            walks: (0..TILE_ROWS).map(|_| Walk::default()).collect(),
            unreported: 0..0,
            visits: vec![],
            next_visits: vec![],
        }
    }

    fn start_tile(&mut self, demand: Demand) {
        self.unreported.end = self.groups.len().min(self.unreported.end + TILE_ROWS);
        for (row, walk) in self.unreported.clone().zip(&mut self.walks) {
            walk.leaders.start(demand.first, demand);
            self.visits.extend(
                self.tree.root(self.groups[row]).map(|node| Visit { row: row as u32, node }),
            );
        }
    }

    #[inline(always)]
    fn run_round(&mut self) {
        let Self { nearness, tree, evaluator, walks, visits, next_visits, .. } = self;
        let is_exact = evaluator.is_exact_in_leaves && !nearness.options.descending;
        for block in visits.chunks(BLOCK) {
            let is_thorough = !is_exact
                && block.iter().any(|visit| tree.nodes[visit.node as usize].child_rows == 1);
            evaluator.evaluate(
                block,
                is_thorough,
                #[inline(always)]
                |visit, outcome| {
                    walks[visit.row as usize % TILE_ROWS].open(
                        &tree.nodes[visit.node as usize],
                        outcome,
                        is_exact,
                        nearness,
                    )
                },
            );
        }
        for &Visit { row, .. } in &*visits {
            if let Some(node) = walks[row as usize % TILE_ROWS].advance() {
                tree.prefetch(node);
                next_visits.push(Visit { row, node });
            }
        }
        tree.prefetch_ends(next_visits);
        visits.clear();
        std::mem::swap(visits, next_visits);
    }

    /// Returns whether the whole tile is handed over.
    #[inline(always)]
    fn hand_over(&mut self, out: &mut Candidates) -> bool {
        while !self.unreported.is_empty() {
            let row = self.unreported.start;
            let leaders = &mut self.walks[row % TILE_ROWS].leaders;
            leaders.finish();
            if !leaders.hand_over(row, out) {
                return false;
            }
            self.unreported.start += 1;
        }
        true
    }
}

impl Cursor for BestFirst<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..ROUNDS_PER_FILL {
                    if !self.visits.is_empty() {
                        self.run_round();
                    } else if !self.hand_over(out) {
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
