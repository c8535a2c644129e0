//! The `bounds` index: finds the build rows for which an arithmetic predicate may be true.
//!
//! Each probe row descends the k-d tree of its group (the build rows with its equality keys). At a
//! node, interval arithmetic sorts the children into three kinds:
//!
//! ```text
//! cannot be true     skipped
//! cannot be false    emitted as one range of rows, without descending
//! may be either      visited, or emitted if the child is a single row
//! ```
//!
//! The emitted pairs are only candidates: they include every match, and may include others.

use std::sync::Arc;

use datafusion::common::Result;

use super::block::BLOCK;
use super::evaluator::{Evaluator, NeededBounds};
use super::tree::{KdTree, NodeVisit};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::intervals::{InputColumn, LANES, Mask, Program};
use crate::kernels::{KeyBatch, Role, Workers, vectorised};
use crate::tuning::Branch;

/// The most blocks of visits that a cursor evaluates before it lets other work run.
const BLOCKS_PER_FILL: usize = 1 << 8;
/// The number of probe rows that start their descent together.
const TILE_ROWS: usize = 8 * BLOCK;
/// Once this many children of a node may match, it pays to test whether some match entirely.
const MANY_CHILDREN: u32 = 4;

struct KdTreeIndex {
    program: Arc<Program>,
    tree: KdTree,
}

/// The index kind for a predicate that is compiled to an interval program.
#[derive(Debug)]
pub(crate) struct ArithmeticTest(pub Arc<Program>);

impl IndexKind for ArithmeticTest {
    fn name(&self) -> &'static str {
        "bounds"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        self.0.keys(role)
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(24 + 64 * self.0.inputs.build.len())
    }

    fn small_group(&self, _: bool) -> u32 {
        if self.0.is_costly() { 2 } else { 24 }
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self(program) = self;
        Branch::ParallelBounds.count_if(workers.are_several());
        let values = InputColumn::of_batches(&program.inputs.build, source.batches, workers)?;
        let (tree, order) = KdTree::build(
            &program.inputs.build,
            &values,
            &source.groups,
            source.group_count,
            workers,
        )?;
        Ok((Box::new(KdTreeIndex { program: Arc::clone(program), tree }), order))
    }
}

impl JoinIndex for KdTreeIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let wanted = [false, true].map(|needs_both_bounds| NeededBounds {
            filter: [true, needs_both_bounds],
            result: [false; 2],
        });
        let (program, filter) = (&self.program, Some(self.program.steps.len() - 1));
        let values = InputColumn::of_inputs(&program.inputs.probe, keys)?;
        let evaluator = Evaluator::new(program, filter, wanted, &self.tree, values, keys.rows);
        Ok(Box::new(PruningCursor {
            tree: &self.tree,
            evaluator,
            groups,
            next_row: 0,
            pending: vec![],
            found: vec![],
            needs_both_bounds: true,
        }))
    }

    fn name(&self) -> &'static str {
        "bounds"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes()
    }
}

struct PruningCursor<'a> {
    tree: &'a KdTree,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    next_row: usize,
    /// The visits still to make. Taking the newest first (depth first) keeps this stack small.
    pending: Vec<NodeVisit>,
    /// For each visit, the children whose rows are all candidates and are still to be emitted.
    found: Vec<(NodeVisit, Mask)>,
    /// Whether the next block also computes where the predicate may be false.
    needs_both_bounds: bool,
}

impl PruningCursor<'_> {
    fn start_tile(&mut self) {
        let rows = self.next_row..self.groups.len().min(self.next_row + TILE_ROWS);
        self.next_row = rows.end;
        let at_root = |row: usize| {
            Some(NodeVisit { row: row as u32, node: self.tree.root(self.groups[row])? })
        };
        self.pending.extend(rows.rev().filter_map(at_root));
    }

    /// Evaluates one block of pending visits, and returns how many it evaluated.
    #[inline(always)]
    fn visit_block(&mut self, demand: Demand) -> usize {
        let Self { tree, evaluator, pending, found, needs_both_bounds, .. } = self;
        let (mut block, mut count, mut is_wide) = ([NodeVisit::default(); BLOCK], 0, false);
        for visit in pending.drain(pending.len().saturating_sub(BLOCK)..) {
            block[count % BLOCK] = visit;
            count += usize::from(demand.wants(visit.row as usize));
        }
        evaluator.evaluate(
            &block[..count],
            *needs_both_bounds,
            #[inline(always)]
            |visit, outcome| {
                let node = &tree.nodes[visit.node as usize];
                let open = outcome.may_pass & node.children;
                let mut doubtful = match (node.child_rows, *needs_both_bounds) {
                    (1, _) => 0,
                    (_, true) => open & outcome.may_fail,
                    (_, false) => open,
                };
                is_wide |= open.count_ones() >= MANY_CHILDREN;
                let had = found.len();
                found.push((visit, open & !doubtful));
                found.truncate(had + usize::from(open != doubtful));
                while doubtful != 0 {
                    pending.push(NodeVisit {
                        node: node.first_child + doubtful.trailing_zeros(),
                        ..visit
                    });
                    doubtful &= doubtful - 1;
                }
            },
        );
        *needs_both_bounds = is_wide;
        count
    }

    /// Moves `found` to `out` until that is full. Returns whether `found` is empty.
    #[inline(always)]
    fn emit(&mut self, out: &mut Candidates) -> bool {
        while let Some((visit, children)) = self.found.last_mut() {
            if out.is_full() {
                return false;
            }
            let positions =
                self.tree.nodes[visit.node as usize].positions(children.trailing_zeros());
            out.push_range(visit.row as usize, positions);
            *children &= *children - 1;
            let is_done = *children == 0;
            self.found.truncate(self.found.len() - usize::from(is_done));
        }
        true
    }
}

impl Cursor for PruningCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..BLOCKS_PER_FILL {
                    if !self.emit(out) {
                        break;
                    } else if self.pending.len() < BLOCK && self.next_row < self.groups.len() {
                        self.start_tile();
                    } else if self.pending.is_empty() {
                        return false;
                    } else {
                        out.effort += LANES * self.visit_block(demand);
                    }
                }
                true
            },
        ))
    }
}
