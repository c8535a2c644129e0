//! Walks the tree for each probe row, past the nodes in which the term cannot be true.

use std::sync::Arc;

use datafusion::common::Result;

use super::evaluator::Evaluator;
use super::program::Program;
use super::spans::LANES;
use super::tree::{NO_NODE, Tree};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::search::{Built, KeyBatch, Search, Source};
use crate::simd::vectorised;
use crate::workers::Workers;

/// Nodes that a cursor visits before it lets other work run.
const VISITS_PER_FILL: usize = 1 << 12;

struct Bounded {
    program: Arc<Program>,
    tree: Tree,
}

pub(in crate::index) fn build(
    program: &Arc<Program>,
    source: Source,
    workers: &Workers,
) -> Result<Built> {
    let (tree, order) = Tree::build(program, source, workers)?;
    Ok((Box::new(Bounded { program: Arc::clone(program), tree }), order))
}

impl Search for Bounded {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let evaluator =
            Evaluator::new(&self.program, Some(self.program.steps.len() - 1), &self.tree, keys)?;
        Ok(Box::new(Walk { tree: &self.tree, evaluator, groups, next_row: 0, stack: vec![] }))
    }

    fn kind(&self) -> &'static str {
        "bounds"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes()
    }
}

struct Walk<'a> {
    tree: &'a Tree,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    next_row: usize,
    /// The nodes left to visit for the row before `next_row`.
    stack: Vec<u32>,
}

impl Walk<'_> {
    #[inline(always)]
    fn start_next_row(&mut self, demand: Demand) {
        let row = self.next_row;
        self.next_row += 1;
        let root = self.tree.roots.get(self.groups[row] as usize);
        if let Some(&root) = root.filter(|&&root| root != NO_NODE && demand.wants(row)) {
            self.evaluator.start_row(row);
            self.stack.push(root);
        }
    }

    #[inline(always)]
    fn visit(&mut self, number: u32, out: &mut Candidates) {
        let (row, node) = (self.next_row - 1, self.tree.nodes[number as usize]);
        let outcome = self.evaluator.evaluate(number);
        let (mut open, doubtful) = (outcome.may_pass & node.children, outcome.may_fail);
        out.effort += LANES;
        while open != 0 {
            let lane = open.trailing_zeros();
            open &= open - 1;
            if node.child_rows == 1 {
                out.push_if(true, row, node.positions(lane).start as usize);
            } else if doubtful >> lane & 1 == 1 {
                self.stack.push(node.first_child + lane);
            } else {
                out.push_range(row, node.positions(lane));
            }
        }
    }
}

impl Cursor for Walk<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if self.next_row > 0 && !demand.wants(self.next_row - 1) {
            self.stack.clear();
        }
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..VISITS_PER_FILL {
                    match self.stack.last() {
                        _ if out.is_full() => break,
                        Some(&node) => {
                            self.stack.pop();
                            self.visit(node, out);
                        }
                        None if self.next_row == self.groups.len() => return false,
                        None => self.start_next_row(demand),
                    }
                }
                true
            },
        ))
    }
}
