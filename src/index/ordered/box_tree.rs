//! Any number of inequalities, as a box query over a packed static tree.

use datafusion::common::Result;

use super::codes::Codes;
use crate::index::candidates::{Candidates, Cursor, Demand, PAIRS_PER_STEP};
use crate::index::search::{NO_GROUP, vec_bytes};
use crate::native::{lanes_where, vectorised};
use crate::workers::Workers;

const FANOUT: usize = PAIRS_PER_STEP;
/// Nodes that a cursor visits before it lets other work run.
const VISITS_PER_FILL: usize = 1 << 17;
/// With fewer children touched, a query is too small to be likely to cover one.
const MANY_CHILDREN: u32 = 4;

/// One code for each child of a node. Missing children have `u64::MAX`, above every limit.
type Lanes = [u64; FANOUT];

/// The nodes at one height, each with one [`Lanes`] for every dimension.
struct Level {
    least: Vec<Lanes>,
    /// Empty for the leaves, whose children are single rows.
    greatest: Vec<Lanes>,
}

pub(super) struct BoxTree {
    /// From the leaves up to the root.
    levels: Vec<Level>,
    dimensions: usize,
    rows: usize,
    /// Whether two further dimensions pin the group from above and below.
    grouped: bool,
}

impl BoxTree {
    pub fn build(
        codes: Vec<Codes>,
        groups: &[u32],
        group_count: usize,
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let mut order: Vec<u32> =
            (0..groups.len() as u32).filter(|&row| groups[row as usize] != NO_GROUP).collect();
        // Neighbouring dimensions tend to be the two ends of one range, so alternate.
        let splits: Vec<&Codes> =
            codes.iter().step_by(2).chain(codes.iter().skip(1).step_by(2)).collect();
        arrange(&mut order, &splits, 0, groups, workers)?;

        let grouped = group_count > 1;
        let dimensions = codes.len() + if grouped { 2 } else { 0 };
        let mut leaves = vec![[u64::MAX; FANOUT]; order.len().div_ceil(FANOUT).max(1) * dimensions];
        let mut fill = |dimension: usize, code: &dyn Fn(usize) -> u64| {
            for (position, &row) in order.iter().enumerate() {
                leaves[position / FANOUT * dimensions + dimension][position % FANOUT] =
                    code(row as usize);
            }
        };
        for (dimension, codes) in codes.into_iter().enumerate() {
            workers.check_cancelled()?;
            fill(dimension, &|row| codes.values[row]);
        }
        if grouped {
            fill(dimensions - 2, &|row| groups[row].into());
            fill(dimensions - 1, &|row| (!groups[row]).into());
        }
        let mut levels = vec![Level { least: leaves, greatest: vec![] }];
        while let Some(below) = levels.last().filter(|level| level.least.len() > dimensions) {
            levels.push(below.parents(dimensions));
        }
        Ok((Self { levels, dimensions, rows: order.len(), grouped }, order))
    }

    pub fn cursor(&self, limits: Vec<Codes>, groups: Vec<u32>) -> BoxCursor<'_> {
        BoxCursor { tree: self, limits, groups, next_row: 0, query: vec![], stack: vec![] }
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(|level| vec_bytes(&level.least) + vec_bytes(&level.greatest)).sum()
    }
}

/// Orders rows as the leaves of a k-d tree whose splits fall on node boundaries.
fn arrange(
    rows: &mut [u32],
    splits: &[&Codes],
    depth: usize,
    groups: &[u32],
    workers: &Workers,
) -> Result<()> {
    if rows.len() <= FANOUT {
        return Ok(());
    }
    let child_rows = FANOUT.pow((rows.len() - 1).ilog(FANOUT));
    let middle = rows.len().div_ceil(child_rows) / 2 * child_rows;
    let codes = &splits[depth % splits.len()].values;
    rows.select_nth_unstable_by_key(middle, |&row| {
        u128::from(groups[row as usize]) << 64 | u128::from(codes[row as usize])
    });
    let workers = workers.for_rows(rows.len());
    let (lower, upper) = rows.split_at_mut(middle);
    workers.join(
        |workers| arrange(lower, splits, depth + 1, groups, workers),
        |workers| arrange(upper, splits, depth + 1, groups, workers),
    )?;
    Ok(())
}

impl Level {
    fn parents(&self, dimensions: usize) -> Self {
        let nodes = self.least.len() / dimensions;
        let mut least = vec![[u64::MAX; FANOUT]; nodes.div_ceil(FANOUT) * dimensions];
        let mut greatest = least.clone();
        let own_greatest = if self.greatest.is_empty() { &self.least } else { &self.greatest };
        for (at, (lows, highs)) in self.least.iter().zip(own_greatest).enumerate() {
            let (node, dimension) = (at / dimensions, at % dimensions);
            let parent = node / FANOUT * dimensions + dimension;
            least[parent][node % FANOUT] = lows.iter().copied().fold(u64::MAX, u64::min);
            // Padding keeps a node that is not full from ever lying wholly inside.
            greatest[parent][node % FANOUT] = highs.iter().copied().fold(0, u64::max);
        }
        Self { least, greatest }
    }
}

/// A bit for each child of `node` whose codes are all at most the query's.
#[inline(always)]
fn within(lanes: &[Lanes], node: usize, query: &[u64]) -> u32 {
    let mut children = u32::MAX;
    for (codes, &limit) in lanes[node * query.len()..].iter().zip(query) {
        children &= u32::from(lanes_where(
            #[inline(always)]
            |child| codes[child] <= limit,
        ));
    }
    children
}

pub(super) struct BoxCursor<'a> {
    tree: &'a BoxTree,
    limits: Vec<Codes>,
    groups: Vec<u32>,
    next_row: usize,
    /// The limits of the row before `next_row`, and the nodes left to visit for it.
    query: Vec<u64>,
    stack: Vec<(usize, usize)>,
}

impl BoxCursor<'_> {
    #[inline(always)]
    fn start_next_row(&mut self, demand: Demand) {
        let (row, group) = (self.next_row, self.groups[self.next_row]);
        self.next_row += 1;
        if group == NO_GROUP || !demand.wants(row) {
            return;
        }
        self.query.clear();
        self.query.extend(self.limits.iter().map(|limits| limits.values[row]));
        if self.tree.grouped {
            self.query.extend([u64::from(group), u64::from(!group)]);
        }
        debug_assert_eq!(self.query.len(), self.tree.dimensions);
        self.stack.push((self.tree.levels.len() - 1, 0));
    }

    /// Returns whether it found any candidate.
    #[inline(always)]
    fn visit(&mut self, height: usize, node: usize, out: &mut Candidates) -> bool {
        let (row, level) = (self.next_row - 1, &self.tree.levels[height]);
        let mut touched = within(&level.least, node, &self.query);
        let inside = match height {
            0 => touched,
            _ if touched.count_ones() < MANY_CHILDREN => 0,
            _ => within(&level.greatest, node, &self.query),
        };
        while touched != 0 {
            let lane = touched.trailing_zeros();
            let child = node * FANOUT + lane as usize;
            touched &= touched - 1;
            if height == 0 {
                out.push_if(true, row, child);
            } else if inside >> lane & 1 == 0 {
                self.stack.push((height - 1, child));
            } else {
                let child_rows = FANOUT.pow(height as u32);
                let end = self.tree.rows.min((child + 1) * child_rows);
                out.push_range(row, (child * child_rows) as u32..end as u32);
            }
        }
        inside != 0
    }
}

impl Cursor for BoxCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if self.next_row > 0 && !demand.wants(self.next_row - 1) {
            self.stack.clear();
        }
        Ok(vectorised(
            #[inline(always)]
            || {
                for _ in 0..VISITS_PER_FILL {
                    if out.is_full() {
                        break;
                    }
                    match self.stack.pop() {
                        Some((height, node)) => {
                            if self.visit(height, node, out) && demand.first_only {
                                self.stack.clear();
                            }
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
