//! Finds each probe row's first rows in any arithmetic order: the most promising node first.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::Result;

use super::block::BLOCK;
use super::evaluator::{Evaluator, Outcome, Wanted};
use super::inputs::Values;
use super::program::Program;
use super::spans::{HUGE, LANES, Lanes, Spans, each_lane, greater, has, lesser};
use super::stairs::{Stairs, ends_in};
use super::tree::{Node, Tree, Visit};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::leaders::Leaders;
use crate::index::ranges::Ranges;
use crate::index::search::{Built, KeyBatch, Search, Source};
use crate::native::{least_step, vectorised};
use crate::workers::Workers;

const ROUNDS_PER_FILL: usize = 1 << 7;
/// These rows take their steps in turn, so that the processor has independent work.
const TILE_ROWS: usize = 2 * BLOCK;

#[derive(Debug)]
pub(crate) struct Nearness {
    /// Its result is the key of the order.
    pub program: Program,
    /// The step that says whether a pair may match.
    pub filter: Option<usize>,
    pub options: SortOptions,
}

impl Nearness {
    /// The bounds of the key, with the first in the order least.
    #[inline(always)]
    fn places(&self, key: &Spans) -> (Lanes, Lanes) {
        let key = if self.options.descending { &key.negated() } else { key };
        let mut least =
            key.least.map(|end| if end < -HUGE { -2.0 * HUGE } else { lesser(end, HUGE) });
        let mut greatest =
            key.greatest.map(|end| if end > HUGE { 2.0 * HUGE } else { greater(end, -HUGE) });
        let kinds = key.kinds;
        if kinds.nan() | kinds.null != 0 {
            let of_null = if self.options.nulls_first { -4.0 } else { 4.0 };
            let mut has_value = kinds.number;
            for (lanes, place) in
                [(kinds.least_nan, -3.0), (kinds.greatest_nan, 3.0), (kinds.null, of_null)]
            {
                for lane in (0..LANES).filter(|&lane| has(lanes, lane)) {
                    let (place, is_first) = (place * HUGE, !has(has_value, lane));
                    least[lane] = if is_first { place } else { least[lane].min(place) };
                    greatest[lane] = if is_first { place } else { greatest[lane].max(place) };
                }
                has_value |= lanes;
            }
        }
        (least, greatest)
    }
}

struct Nearest {
    nearness: Arc<Nearness>,
    tree: Tree,
    stairs: Option<Stairs>,
}

pub(in crate::index) fn build(
    nearness: &Arc<Nearness>,
    source: Source,
    workers: &Workers,
) -> Result<Built> {
    let Nearness { program, filter, options } = &**nearness;
    let ends = ends_in(program).filter(|_| filter.is_none() && !options.descending);
    let kept = ends.map(|ends| (ends, source.batches.clone(), source.groups.clone()));
    let (tree, order) = Tree::build(program, source, workers)?;
    let mut stairs = None;
    if let Some((ends, batches, groups)) = kept {
        let values = workers
            .map(batches, &|batch, _| Values::of_inputs(&program.inputs.broadcast, &batch))?;
        stairs = Stairs::build(ends, &values, &groups, &order, workers)?;
    }
    Ok((Box::new(Nearest { nearness: Arc::clone(nearness), tree, stairs }), order))
}

impl Search for Nearest {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let Nearness { program, filter, .. } = &*self.nearness;
        // Only in a leaf does the last place that a child can take matter.
        let wanted = [false, true].map(|has_leaves| Wanted {
            filter: [true, false],
            result: [true, has_leaves || self.nearness.options.descending],
        });
        let evaluator = Evaluator::new(program, *filter, wanted, &self.tree, keys)?;
        let walks = (0..TILE_ROWS).map(|_| Walk::default()).collect();
        Ok(Box::new(BestFirst {
            index: self,
            evaluator,
            groups,
            walks,
            unreported: 0..0,
            visits: vec![],
            next_visits: vec![],
            found: None,
        }))
    }

    fn kind(&self) -> &'static str {
        "nearest"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes() + self.stairs.as_ref().map_or(0, Stairs::bytes)
    }
}

/// A node's children, to be taken in about the order of their least keys.
#[derive(Clone, Default)]
#[repr(C, align(32))]
struct Open {
    least: Lanes,
    /// Each is a key cut to 28 bits, and then its lane. So the least is found without a search.
    tickets: [u32; LANES],
    /// The least ticket that is left.
    next: u32,
    /// The first child's node, or in a leaf its position.
    first: u32,
}

const LANE_BITS: u32 = LANES as u32 - 1;

/// Each lane's number. Knowing them, the compiler would treat some lanes apart, at great cost.
#[inline(always)]
fn lanes() -> &'static [u32; LANES] {
    black_box(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15])
}

/// Keeps the order of the keys, though it makes close ones equal.
#[inline(always)]
fn ticket(key: f32) -> u32 {
    let bits = (key + 0.0).to_bits();
    (bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)) & !LANE_BITS
}

impl Open {
    #[inline(always)]
    fn skip_to(&mut self, least: u32) {
        self.next = least.saturating_add(least_step(&self.tickets, least));
    }

    /// The next child whose key may be below the limit.
    #[inline(always)]
    fn take(&mut self, limit: f64) -> Option<usize> {
        let last = ticket(limit as f32) | LANE_BITS;
        while self.next <= last {
            let lane = (self.next & LANE_BITS) as usize;
            self.skip_to(self.next + 1);
            if self.least[lane] < limit {
                return Some(lane);
            }
        }
        None
    }
}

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
        let (open, closed) =
            (&mut self.path[self.depth], u32::from(!(node.children & outcome.may_pass)));
        (self.depth, self.is_at_leaf) = (self.depth + 1, node.child_rows == 1);
        open.first = if self.is_at_leaf { node.positions(0).start } else { node.first_child };
        open.least = *least;
        let (keys, lanes) = (
            each_lane(
                #[inline(always)]
                |lane| least[lane] as f32,
            ),
            lanes(),
        );
        // The ticket of a child that cannot match is above all others.
        open.tickets = each_lane(
            #[inline(always)]
            |lane| {
                ticket(keys[lane])
                    | lanes[lane]
                    | 0u32.wrapping_sub(closed >> (lanes[lane] & 31) & 1)
            },
        );
        open.skip_to(0);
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

struct BestFirst<'a> {
    index: &'a Nearest,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    /// By a row's place in its tile.
    walks: Vec<Walk>,
    /// The rows of the current tile whose leaders have not been handed over.
    unreported: Range<usize>,
    visits: Vec<Visit>,
    next_visits: Vec<Visit>,
    /// The answers for all rows, where the stairs can give them.
    found: Option<Ranges>,
}

impl BestFirst<'_> {
    fn start_tile(&mut self, demand: Demand) {
        self.unreported.end = self.groups.len().min(self.unreported.end + TILE_ROWS);
        for (row, walk) in self.unreported.clone().zip(&mut self.walks) {
            walk.leaders.start(demand.first, demand);
            self.visits.extend(
                self.index.tree.root(self.groups[row]).map(|node| Visit { row: row as u32, node }),
            );
        }
    }

    #[inline(always)]
    fn run_round(&mut self) {
        let Self {
            index: Nearest { nearness, tree, .. },
            evaluator,
            walks,
            visits,
            next_visits,
            ..
        } = self;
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
        let wants_one = demand.first == 1 && !demand.with_ties;
        if wants_one && self.found.is_none() && self.unreported.end == 0 {
            let both = self.index.stairs.as_ref().zip(self.evaluator.plain_values());
            self.found = both.and_then(|(stairs, values)| stairs.nearest(values, &self.groups));
        }
        if let Some(found) = &mut self.found {
            return found.fill(demand, out);
        }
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
