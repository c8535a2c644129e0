//! A binary k-d tree of points, for the nearest-neighbour search in `point_search.rs`.
//!
//! It is derived from a [`KdTree`], whose nodes have 16 children, by recovering the binary splits
//! that ordered the rows. The leaves stay the same, with up to 16 points each. A step down this
//! tree takes one comparison, where branch and bound evaluates the sort key on a whole node.
//!
//! On a split's axis, no point of the lower half is above the split, and no point of the upper half
//! is below it.

use std::ops::Range;

use super::distance::{Distance, MOST_AXES};
use crate::index::kdtree::tree::KdTree;
use crate::intervals::{LANES, Lanes, each_lane, greater, has, lesser};
use crate::kernels::vec_bytes;

/// The last coordinate is padding, which makes a point one whole SIMD vector.
pub(crate) type Point = [f64; MOST_AXES + 1];

/// A reference to a split or a leaf, as `number << 2 | axis`. Splits have odd numbers. Leaves have
/// even numbers and the axis `MOST_AXES`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Subtree(u32);

impl Subtree {
    pub const FIRST_LEAF: Self = Self(MOST_AXES as u32);

    fn new(number: usize, axis: usize) -> Self {
        Self((number << 2 | axis) as u32)
    }

    #[inline(always)]
    pub fn number(self) -> usize {
        self.0 as usize >> 2
    }

    #[inline(always)]
    pub fn axis(self) -> usize {
        self.0 as usize % 4
    }

    #[inline(always)]
    pub fn is_leaf(self) -> bool {
        self.axis() == MOST_AXES
    }
}

/// An inner node. A leaf has a dummy split whose halves are both the leaf, so that a descent can
/// step in place there. The dummy is at NaN, so that backtracking never finds it near.
#[derive(Clone, Copy, Default)]
pub(crate) struct Split {
    pub at: f64,
    pub halves: [Subtree; 2],
}

/// The lower and the upper corner of a bounding box.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Corners([Point; 2]);

#[derive(Default)]
pub(crate) struct PointTree {
    /// The [`KdTree`]'s input for each axis.
    inputs: Vec<usize>,
    /// Indexed by [`Subtree::number`], as is `corners`.
    pub splits: Vec<Split>,
    corners: Vec<Corners>,
    split_count: usize,
    /// The coordinates, by leaf and then by axis. A lane without a point is infinite.
    values: Vec<Lanes>,
    /// The position (the place in the [`KdTree`]'s row order) of each leaf's first row.
    firsts: Vec<u32>,
    /// The root of each equality group.
    roots: Vec<Option<Subtree>>,
    /// Maps this tree's positions to the index's. `None` if they are the same.
    pub positions: Option<Vec<u32>>,
    /// Whether any row was left out because it has a NULL coordinate.
    pub has_nulls: bool,
}

impl PointTree {
    /// Returns `None` unless every value is NULL or an exact, finite number, and some axis
    /// separates the halves of every split.
    pub fn build(tree: &KdTree, distance: &Distance, positions: Option<Vec<u32>>) -> Option<Self> {
        let inputs = distance.axes.iter().map(|axis| axis.build).collect();
        let mut own = Self { inputs, positions, ..Self::default() };
        for group in 0..tree.group_count() as u32 {
            let root = tree.root(group).map_or(Some(None), |root| own.add_node(tree, root))?;
            own.roots.push(root);
        }
        own.values.shrink_to_fit();
        own.corners.shrink_to_fit();
        Some(own)
    }

    fn add(&mut self, part: Subtree, split: Split, corners: [Point; 2]) -> Subtree {
        let len = self.splits.len().max(part.number() + 1);
        self.splits.resize(len, Split::default());
        self.corners.resize(len, Corners::default());
        (self.splits[part.number()], self.corners[part.number()]) = (split, Corners(corners));
        part
    }

    /// The outer `None` means that no tree can be built, and the inner that the node has no points.
    fn add_node(&mut self, tree: &KdTree, number: u32) -> Option<Option<Subtree>> {
        let node = &tree.nodes[number as usize];
        if node.child_rows > 1 {
            return self
                .add_nodes(tree, node.first_child..node.first_child + node.children.count_ones());
        }
        let all = Vec::from_iter(self.inputs.iter().map(|&input| tree.intervals(number, input)));
        let is_special =
            all.iter().any(|intervals| intervals.classes.nan() | intervals.infinite() != 0);
        (!is_special && !node.has_ranges).then_some(())?;
        let rows =
            all.iter().fold(node.children, |rows, intervals| rows & intervals.classes.number);
        self.has_nulls |= rows != node.children;
        let mut corners = [Point::default(); 2];
        for (axis, intervals) in all.iter().enumerate() {
            let values =
                (0..LANES).filter(|&lane| has(rows, lane)).map(|lane| intervals.least[lane]);
            corners[0][axis] = values.clone().fold(f64::MAX, lesser);
            corners[1][axis] = values.fold(f64::MIN, greater);
        }
        Some((rows != 0).then(|| {
            let leaf = Subtree::new(2 * self.firsts.len(), MOST_AXES);
            self.firsts.push(node.positions(0).start);
            self.values.extend(all.iter().map(|intervals| {
                each_lane(
                    |lane| if has(rows, lane) { intervals.least[lane] } else { f64::INFINITY },
                )
            }));
            self.add(leaf, Split { at: f64::NAN, halves: [leaf; 2] }, corners)
        }))
    }

    /// Joins sibling nodes by binary splits. The result is as for `add_node`.
    fn add_nodes(&mut self, tree: &KdTree, nodes: Range<u32>) -> Option<Option<Subtree>> {
        if nodes.len() == 1 {
            return self.add_node(tree, nodes.start);
        }
        let middle = nodes.start.midpoint(nodes.end);
        let halves =
            [self.add_nodes(tree, nodes.start..middle)?, self.add_nodes(tree, middle..nodes.end)?];
        let [Some(lower), Some(upper)] = halves else { return Some(halves[0].or(halves[1])) };
        let [below, above] = [lower, upper].map(|half| *self.corners(half));
        let apart = (0..self.inputs.len()).filter(|&axis| below[1][axis] <= above[0][axis]);
        let reach = |axis: usize| above[1][axis] - below[0][axis];
        let axis = apart.max_by(|&one, &other| reach(one).total_cmp(&reach(other)))?;
        let at = below[1][axis].midpoint(above[0][axis]);
        let corners = [
            std::array::from_fn(|axis| lesser(below[0][axis], above[0][axis])),
            std::array::from_fn(|axis| greater(below[1][axis], above[1][axis])),
        ];
        self.split_count += 1;
        let part = Subtree::new(2 * self.split_count - 1, axis);
        Some(Some(self.add(part, Split { at, halves: [lower, upper] }, corners)))
    }

    /// `None` if the group has no points.
    #[inline(always)]
    pub fn root(&self, group: u32) -> Option<Subtree> {
        self.roots.get(group as usize).copied().flatten()
    }

    #[inline(always)]
    pub fn corners(&self, part: Subtree) -> &[Point; 2] {
        &self.corners[part.number()].0
    }

    /// A leaf's coordinates on each axis, and its first position.
    #[inline(always)]
    pub fn leaf(&self, part: Subtree) -> (&[Lanes], u32) {
        let (nth, axes) = (part.number() / 2, self.inputs.len());
        (&self.values[nth * axes..][..axes], self.firsts[nth])
    }

    pub fn bytes(&self) -> usize {
        let of_parts = vec_bytes(&self.splits)
            + vec_bytes(&self.corners)
            + self.positions.as_ref().map_or(0, vec_bytes);
        of_parts + vec_bytes(&self.values) + vec_bytes(&self.firsts) + vec_bytes(&self.roots)
    }
}
