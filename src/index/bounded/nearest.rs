//! Finds each probe row's first rows in any arithmetic order: the most promising node first.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::Result;

use super::evaluator::Evaluator;
use super::program::Program;
use super::spans::{HUGE, LANES, Lanes, Spans, each_lane, greater, has, lesser};
use super::tree::{NO_NODE, Tree};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::leaders::Leaders;
use crate::index::search::{Built, KeyBatch, Search, Source};
use crate::simd::vectorised;
use crate::workers::Workers;

const STEPS_PER_FILL: usize = 1 << 13;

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
}

pub(in crate::index) fn build(
    nearness: &Arc<Nearness>,
    source: Source,
    workers: &Workers,
) -> Result<Built> {
    let (tree, order) = Tree::build(&nearness.program, source, workers)?;
    Ok((Box::new(Nearest { nearness: Arc::clone(nearness), tree }), order))
}

impl Search for Nearest {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let Nearness { program, filter, .. } = &*self.nearness;
        let evaluator = Evaluator::new(program, *filter, &self.tree, keys)?;
        Ok(Box::new(BestFirst {
            index: self,
            evaluator,
            groups,
            next_row: 0,
            path: vec![],
            leaders: Leaders::default(),
        }))
    }

    fn kind(&self) -> &'static str {
        "nearest"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes()
    }
}

/// A node's children, to be taken in about the order of their least keys.
struct Open {
    least: Lanes,
    /// Each is a key cut to 28 bits, and then its lane. So the least is found without a search.
    tickets: [u32; LANES],
    /// No ticket below this is left.
    next: u32,
    first_child: u32,
}

const LANE_BITS: u32 = LANES as u32 - 1;
/// Of a child that cannot match.
const NO_TICKET: u32 = u32::MAX;

/// Keeps the order of the keys, though it makes close ones equal.
#[inline(always)]
fn ticket(key: f64) -> u32 {
    let bits = (key as f32 + 0.0).to_bits();
    (bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)) & !LANE_BITS
}

impl Open {
    /// The next child whose key may be below the limit.
    #[inline(always)]
    fn take(&mut self, limit: f64) -> Option<usize> {
        let last = ticket(limit) | LANE_BITS;
        loop {
            let next = self.next;
            let step = self
                .tickets
                .iter()
                .fold(u32::MAX, |least, ticket| least.min(ticket.wrapping_sub(next)));
            let ticket = next.checked_add(step).filter(|&ticket| ticket <= last)?;
            self.next = ticket + 1;
            let lane = (ticket & LANE_BITS) as usize;
            if self.least[lane] < limit {
                return Some(lane);
            }
        }
    }
}

struct BestFirst<'a> {
    index: &'a Nearest,
    evaluator: Evaluator<'a>,
    groups: Vec<u32>,
    next_row: usize,
    /// For the row before `next_row`.
    path: Vec<Open>,
    leaders: Leaders,
}

impl BestFirst<'_> {
    #[inline(always)]
    fn visit(&mut self, number: u32) {
        let Nearest { nearness, tree } = self.index;
        let (node, outcome) = (tree.nodes[number as usize], self.evaluator.evaluate(number));
        let placed;
        let (least, greatest) = match outcome.is_plain && !nearness.options.descending {
            true => (&outcome.result.least, &outcome.result.greatest),
            false => {
                let kinds = if outcome.is_plain {
                    Spans::numbers(0.0, 0.0).kinds
                } else {
                    outcome.result.kinds
                };
                placed = nearness.places(&Spans { kinds, ..*outcome.result });
                (&placed.0, &placed.1)
            }
        };
        let may_pass = u32::from(node.children & outcome.may_pass);
        let tickets = each_lane(
            #[inline(always)]
            |lane| {
                if may_pass & 1 << lane != 0 {
                    ticket(least[lane]) | lane as u32
                } else {
                    NO_TICKET
                }
            },
        );
        let mut open = Open { least: *least, tickets, next: 0, first_child: node.first_child };
        if node.child_rows > 1 {
            return self.path.push(open);
        }
        while let Some(lane) = open.take(self.leaders.limit) {
            self.leaders.add(least[lane], greatest[lane], node.positions(lane as u32).start);
        }
    }

    /// The node to visit next, if any is left for the current row.
    #[inline(always)]
    fn next_node(&mut self) -> Option<u32> {
        loop {
            let open = self.path.last_mut()?;
            match open.take(self.leaders.limit) {
                Some(lane) => return Some(open.first_child + lane as u32),
                None => self.path.truncate(self.path.len() - 1),
            }
        }
    }

    /// Returns its root, if it has one.
    #[inline(always)]
    fn start_next_row(&mut self, demand: Demand) -> Option<u32> {
        let row = self.next_row;
        self.next_row += 1;
        self.evaluator.start_row(row);
        self.leaders.start(demand.first, demand);
        self.index
            .tree
            .roots
            .get(self.groups[row] as usize)
            .copied()
            .filter(|&root| root != NO_NODE)
    }
}

impl Cursor for BestFirst<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..STEPS_PER_FILL {
                    let mut node = self.next_node();
                    if node.is_none() {
                        self.leaders.finish();
                        if !self.leaders.hand_over(self.next_row.saturating_sub(1), out) {
                            break;
                        }
                        if self.next_row == self.groups.len() {
                            return false;
                        }
                        node = self.start_next_row(demand);
                    }
                    if let Some(node) = node {
                        self.visit(node);
                    }
                }
                true
            },
        ))
    }
}
