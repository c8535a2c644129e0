//! A packed static R-tree for any number of inequalities, with its leaves in k-d tree order.
//!
//! Each inequality is one dimension of *codes* (small integers in the order of a key), mirrored
//! where needed so that a pair matches if every build code is at most the probe row's limit. A node
//! has up to 16 children and stores the least and the greatest code of each in every dimension. A
//! child is skipped if one of its least codes is above the limit, and it matches as a whole if none
//! of its greatest codes is.
//!
//! The tree has no pointers: the children of node `n` are the nodes from `16 * n` on in the level
//! below, so the rows under any node are consecutive. `search` has the traversal.

mod search;

use datafusion::common::Result;

use super::key_encoder::Codes;
use crate::kernels::{NO_GROUP, Workers, signed, vec_bytes};
use search::BoxCursor;

pub(crate) const FANOUT: usize = 16;

/// One code for each child of a node, signed for the sake of vector comparisons.
type ChildCodes = [i64; FANOUT];
/// The codes of children that do not exist. They are above every limit.
const MISSING: ChildCodes = [i64::MAX; FANOUT];

/// The nodes at one height, each with one [`ChildCodes`] for every dimension.
pub(crate) struct BoxLevel {
    least: Vec<ChildCodes>,
    /// Empty for the leaves, whose children are single rows.
    greatest: Vec<ChildCodes>,
}

pub(crate) struct BoxTree {
    /// From the leaves up to the root.
    levels: Vec<BoxLevel>,
    /// If there are several equality groups, two more dimensions hold the group and its complement.
    /// Both are within their limits only for the probe row's own group.
    dimensions: usize,
    rows: usize,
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
        // Neighbouring dimensions tend to be the two ends of one range, which split the rows alike,
        // so the even dimensions take their turns before the odd ones.
        let splits: Vec<&Codes> =
            codes.iter().step_by(2).chain(codes.iter().skip(1).step_by(2)).collect();
        arrange(&mut order, &splits, 0, groups, workers)?;

        let grouped = group_count > 1;
        let dimensions = codes.len() + if grouped { 2 } else { 0 };
        let mut leaves = vec![MISSING; order.len().div_ceil(FANOUT).max(1) * dimensions];
        let mut fill = |dimension: usize, code: &dyn Fn(usize) -> u64| {
            for (position, &row) in order.iter().enumerate() {
                leaves[position / FANOUT * dimensions + dimension][position % FANOUT] =
                    signed(code(row as usize));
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
        let mut levels = vec![BoxLevel { least: leaves, greatest: vec![] }];
        while let Some(below) = levels.last().filter(|level| level.least.len() > dimensions) {
            levels.push(below.parents(dimensions));
        }
        Ok((Self { levels, dimensions, rows: order.len() }, order))
    }

    pub fn cursor(&self, limits: Vec<Codes>, groups: Vec<u32>) -> BoxCursor<'_> {
        BoxCursor::new(self, limits, groups)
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

impl BoxLevel {
    fn parents(&self, dimensions: usize) -> Self {
        let nodes = self.least.len() / dimensions;
        let mut least = vec![MISSING; nodes.div_ceil(FANOUT) * dimensions];
        let mut greatest = least.clone();
        let own_greatest = if self.greatest.is_empty() { &self.least } else { &self.greatest };
        for (at, (lows, highs)) in self.least.iter().zip(own_greatest).enumerate() {
            let (node, dimension) = (at / dimensions, at % dimensions);
            let parent = node / FANOUT * dimensions + dimension;
            least[parent][node % FANOUT] = lows.iter().copied().fold(i64::MAX, i64::min);
            // A node that is not full has `MISSING` codes, so it never matches as a whole.
            greatest[parent][node % FANOUT] = highs.iter().copied().fold(i64::MIN, i64::max);
        }
        Self { least, greatest }
    }
}
