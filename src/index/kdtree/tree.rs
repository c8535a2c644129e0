//! A k-d tree over the build rows of each group (the rows with equal equality keys).
//!
//! The dimensions are the build-side inputs of an interval program. Rows are split in two again and
//! again along the widest dimension, and four levels of splits make one node of up to 16 children.
//! A node stores the range of every input in each child, one child in each SIMD lane, so that one
//! evaluation bounds all of its children. The children of a leaf are single rows.
//!
//! The rows under a node have consecutive positions (places in the index's own row order), and
//! every child but the last is full. So a child's positions are computed and not stored:
//!
//! ```text
//! root of 40 rows    0..16  16..32  32..40     child_rows = 16
//! its last leaf      32  33  ...  39           child_rows = 1
//! ```

use std::ops::Range;

use datafusion::common::Result;

use crate::intervals::{
    InputColumn, Interval, Intervals, LANES, Lanes, Mask, ProgramInput, ValueClasses, greater, has,
    lesser,
};
use crate::kernels::{CACHED_BYTES, GroupOffsets, Workers, prefetch, vec_bytes};

const NO_NODE: u32 = u32::MAX;
/// The most rows that are sampled to estimate the spread of a dimension.
const SAMPLE_ROWS: usize = 32;

/// A probe row at a node.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeVisit {
    pub row: u32,
    pub node: u32,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned(Lanes);

#[derive(Clone, Copy, Default)]
pub(crate) struct KdNode {
    /// Where this node's bounds start in `KdTree::ends`.
    first_ends: usize,
    /// Whether any child's lower and upper bounds differ. If none do, as in most leaves, the bounds
    /// are stored once.
    pub has_ranges: bool,
    start: u32,
    end: u32,
    /// The number of rows under a full child. It is 1 in a leaf, whose children are rows.
    pub child_rows: u32,
    pub first_child: u32,
    /// The lanes that hold a child.
    pub children: Mask,
    /// Whether all values under this node are finite numbers.
    pub is_finite: bool,
}

impl KdNode {
    /// The positions under a child.
    #[inline(always)]
    pub fn positions(&self, lane: u32) -> Range<u32> {
        let start = self.start + lane * self.child_rows;
        start..self.end.min(start.saturating_add(self.child_rows))
    }
}

pub(crate) struct KdTree {
    pub nodes: Vec<KdNode>,
    /// The children's bounds. Like `classes`, they are ordered by node and then by input.
    ends: Vec<Aligned>,
    classes: Vec<ValueClasses>,
    /// The number of inputs.
    width: usize,
    /// The range of each input's finite values over the whole build side.
    pub whole: Vec<Intervals>,
    /// Whether all values in the tree are finite numbers.
    pub is_finite: bool,
    /// Whether every row's bounds are a single value, with no allowance for rounding.
    pub is_exact: bool,
    /// The root of each group, or `NO_NODE`.
    roots: Vec<u32>,
}

/// An input's value in each row, and a weight that makes its spread comparable with the others'.
struct SplitDimension {
    intervals: Vec<Interval>,
    weight: f64,
}

impl KdTree {
    /// `values` is indexed by batch and then by input. Also returns the build row at each position.
    pub fn build(
        inputs: &[ProgramInput],
        values: &[Vec<InputColumn>],
        groups: &[u32],
        group_count: usize,
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (sizes, mut by_group) = (GroupOffsets::sizes(groups, group_count), vec![]);
        GroupOffsets::with_sizes(groups, sizes.clone(), &mut by_group);
        // Until the end, a row is named by its index in `by_group`, so that the values of a group
        // lie together in memory.
        let mut order: Vec<u32> = (0..by_group.len() as u32).collect();
        let mut places = vec![u32::MAX; groups.len()];
        by_group.iter().zip(0..).for_each(|(&row, place)| places[row as usize] = place);
        let axis = |(nth, input): (usize, &ProgramInput), _: &Workers| {
            let of_batches = values.iter().map(|of_batch| &of_batch[nth]);
            let mut intervals = vec![Interval::default(); by_group.len()];
            let all = of_batches.flat_map(InputColumn::intervals);
            all.enumerate().for_each(|(row, interval)| {
                if let Some(place) = intervals.get_mut(places[row] as usize) {
                    *place = interval;
                }
            });
            let weight = if matches!(input, ProgramInput::Key(_)) {
                1.0 / usual_spread(&intervals, &order)
            } else {
                1.0
            };
            Ok(SplitDimension { intervals, weight })
        };
        let axes = workers.for_rows(order.len()).map(inputs.iter().enumerate().collect(), &axis)?;
        let whole = (0..inputs.len())
            .map(|nth| InputColumn::whole(values.iter().map(|of_batch| &of_batch[nth])))
            .collect();
        drop(places);

        let mut rest = order.as_mut_slice();
        let of_groups = sizes
            .iter()
            .filter(|&&size| size > 0)
            .filter_map(|&size| rest.split_off_mut(..size as usize));
        workers.map(of_groups.collect(), &|rows: &mut [u32], workers| {
            // A NULL or NaN can keep its node from being pruned, so such rows go together at the
            // end of the group.
            let is_special =
                |row: u32| axes.iter().any(|axis| !axis.intervals[row as usize].is_number());
            let special = rows.iter().filter(|&&row| is_special(row)).count();
            if special > 0 {
                rows.sort_by_key(|&row| is_special(row));
            }
            arrange(rows, rows.len() - special, &axes, workers)
        })?;

        let mut tree = Self {
            nodes: vec![],
            ends: vec![],
            classes: vec![],
            width: axes.len(),
            whole,
            is_finite: true,
            is_exact: true,
            roots: vec![NO_NODE; group_count],
        };
        let mut start = 0;
        for (group, size) in sizes.into_iter().enumerate().filter(|&(_, size)| size > 0) {
            workers.check_cancelled()?;
            tree.roots[group] = tree.add_nodes(1);
            tree.fill(tree.roots[group], start..start + size, &order, &axes);
            start += size;
        }
        tree.ends.shrink_to_fit();
        order.iter_mut().for_each(|place| *place = by_group[*place as usize]);
        Ok((tree, order))
    }

    fn add_nodes(&mut self, count: usize) -> u32 {
        let first = self.nodes.len();
        self.nodes.resize(first + count, KdNode::default());
        self.classes.resize((first + count) * self.width, ValueClasses::default());
        first as u32
    }

    /// Builds the subtree of node `number`, and returns the range of each input within it.
    fn fill(
        &mut self,
        number: u32,
        positions: Range<u32>,
        order: &[u32],
        axes: &[SplitDimension],
    ) -> Vec<Interval> {
        let child_rows = child_rows(positions.len());
        let count = positions.len().div_ceil(child_rows);
        let mut node = KdNode {
            start: positions.start,
            end: positions.end,
            child_rows: child_rows as u32,
            first_child: if child_rows == 1 { NO_NODE } else { self.add_nodes(count) },
            children: Mask::MAX >> (LANES - count),
            ..KdNode::default()
        };
        let mut all = vec![Intervals::default(); axes.len()];
        for lane in 0..count as u32 {
            let below = (child_rows > 1)
                .then(|| self.fill(node.first_child + lane, node.positions(lane), order, axes));
            for (input, (intervals, axis)) in all.iter_mut().zip(axes).enumerate() {
                let interval = match &below {
                    Some(below) => below[input],
                    None => axis.intervals[order[(node.start + lane) as usize] as usize],
                };
                interval.put(lane as usize, intervals);
            }
        }
        node.is_finite = all.iter().all(|intervals| {
            intervals.classes.nan() | intervals.classes.null | intervals.infinite() == 0
        });
        node.has_ranges = all.iter().any(|intervals| intervals.least != intervals.greatest);
        self.is_finite &= node.is_finite;
        self.is_exact &= child_rows > 1 || !node.has_ranges;
        node.first_ends = self.ends.len();
        for (input, intervals) in all.iter().enumerate() {
            self.ends.push(Aligned(intervals.least));
            self.ends.extend(node.has_ranges.then_some(Aligned(intervals.greatest)));
            self.classes[number as usize * self.width + input] = intervals.classes;
        }
        self.nodes[number as usize] = node;
        all.iter().map(whole).collect()
    }

    /// The least and the greatest value of an input in each child.
    #[inline(always)]
    pub fn ends(&self, node: u32, input: usize) -> [&Lanes; 2] {
        let node = &self.nodes[node as usize];
        let second = usize::from(node.has_ranges);
        let first = node.first_ends + (input << second);
        [&self.ends[first].0, &self.ends[first + second].0]
    }

    #[inline(always)]
    pub fn intervals(&self, node: u32, input: usize) -> Intervals {
        let [&least, &greatest] = self.ends(node, input);
        Intervals { least, greatest, classes: self.classes[node as usize * self.width + input] }
    }

    #[inline(always)]
    pub fn prefetch(&self, node: u32) {
        prefetch(&self.nodes, node as usize);
    }

    #[inline(always)]
    pub fn prefetch_ends(&self, visits: &[NodeVisit]) {
        if size_of_val(self.ends.as_slice()) <= CACHED_BYTES.get() {
            return;
        }
        for visit in visits {
            let node = &self.nodes[visit.node as usize];
            let lanes = self.width << usize::from(node.has_ranges);
            for at in node.first_ends..node.first_ends + lanes {
                prefetch(&self.ends, at);
                prefetch(&self.ends[at].0, LANES / 2);
            }
        }
    }

    pub fn group_count(&self) -> usize {
        self.roots.len()
    }

    /// `None` if the group has no rows.
    #[inline(always)]
    pub fn root(&self, group: u32) -> Option<u32> {
        self.roots.get(group as usize).copied().filter(|&root| root != NO_NODE)
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.nodes)
            + vec_bytes(&self.ends)
            + vec_bytes(&self.classes)
            + vec_bytes(&self.roots)
    }
}

impl Interval {
    fn is_number(&self) -> bool {
        self.classes.number == 1 && self.classes.nan() == 0
    }
}

/// The rows under a full child of a node with `rows` rows: the greatest power of 16 below `rows`,
/// and at least 1.
fn child_rows(rows: usize) -> usize {
    LANES.pow((rows.max(2) - 1).ilog(LANES))
}

/// The smallest interval that covers all lanes.
fn whole(intervals: &Intervals) -> Interval {
    let numbers = || (0..LANES).filter(|&lane| has(intervals.classes.number, lane));
    Interval {
        least: numbers().map(|lane| intervals.least[lane]).reduce(lesser).unwrap_or(0.0),
        greatest: numbers().map(|lane| intervals.greatest[lane]).reduce(greater).unwrap_or(0.0),
        classes: intervals.classes.map(|lanes| Mask::from(lanes != 0)),
    }
}

fn sample<'a>(intervals: &'a [Interval], rows: &'a [u32]) -> impl Iterator<Item = f64> + Clone {
    let some = rows.iter().step_by(rows.len().div_ceil(SAMPLE_ROWS).max(1));
    some.map(|&row| intervals[row as usize].least).filter(|value| value.is_finite())
}

/// The interquartile range of a sample, which outliers do not change. Where that is zero, it falls
/// back on the sample's whole range, and then on 1.
fn usual_spread(intervals: &[Interval], rows: &[u32]) -> f64 {
    let mut values: Vec<f64> = sample(intervals, rows).collect();
    values.sort_by(f64::total_cmp);
    let between = |cut: usize| Some(values.get(values.len().checked_sub(cut + 1)?)? - values[cut]);
    [values.len() / 4, 0]
        .into_iter()
        .filter_map(between)
        .find(|&spread| spread > 0.0)
        .unwrap_or(1.0)
}

/// Puts `rows` in k-d order, with every split on a boundary between children. Only the first
/// `finite` rows move; the others have a NULL or NaN and stay at the end.
fn arrange(
    rows: &mut [u32],
    finite: usize,
    axes: &[SplitDimension],
    workers: &Workers,
) -> Result<()> {
    if rows.len() <= LANES || finite <= 1 {
        return Ok(());
    }
    let child_rows = child_rows(rows.len());
    let middle = rows.len().div_ceil(child_rows) / 2 * child_rows;
    let spread = |axis: &&SplitDimension| {
        let values = sample(&axis.intervals, &rows[..finite]);
        axis.weight * (values.clone().fold(f64::MIN, greater) - values.fold(f64::MAX, lesser))
    };
    let widest = axes
        .iter()
        .map(|axis| (spread(&axis), axis))
        .max_by(|one, other| one.0.total_cmp(&other.0));
    if let Some((_, axis)) = widest.filter(|_| middle < finite) {
        let mut keyed: Vec<(f64, u32)> =
            rows[..finite].iter().map(|&row| (axis.intervals[row as usize].least, row)).collect();
        keyed.select_nth_unstable_by(middle, |one, other| one.0.total_cmp(&other.0));
        rows.iter_mut().zip(keyed).for_each(|(row, (_, moved))| *row = moved);
    }
    let workers = workers.for_rows(rows.len());
    let (lower, upper) = rows.split_at_mut(middle);
    workers.join(
        |workers| arrange(lower, finite.min(middle), axes, workers),
        |workers| arrange(upper, finite.saturating_sub(middle), axes, workers),
    )?;
    Ok(())
}
