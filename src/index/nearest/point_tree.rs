//! The splits that ordered the rows of a tree, for a search by plain distance. It takes one
//! comparison where the walk evaluates a node.

use std::ops::Range;

use super::distance::{Distance, MOST_AXES};
use crate::index::kdtree::tree::KdTree;
use crate::intervals::{LANES, Lanes, each_lane, greater, has, lesser};
use crate::kernels::vec_bytes;

/// Its last coordinate only makes it a whole vector.
pub(crate) type Point = [f64; MOST_AXES + 1];

/// An odd number and the axis of a split, or an even one and the axis after all others for a leaf.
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

/// That of a leaf is at NaN, which is near nothing, and both halves are the leaf.
#[derive(Clone, Copy, Default)]
pub(crate) struct Split {
    pub at: f64,
    pub halves: [Subtree; 2],
}

/// The least and the greatest.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Corners([Point; 2]);

#[derive(Default)]
pub(crate) struct PointTree {
    /// The tree's input for each axis.
    inputs: Vec<usize>,
    /// Both are by part.
    pub splits: Vec<Split>,
    corners: Vec<Corners>,
    split_count: usize,
    /// By leaf and axis. Where there is no point, they are infinite.
    values: Vec<Lanes>,
    /// The first position of each leaf.
    firsts: Vec<u32>,
    /// For each group.
    roots: Vec<Option<Subtree>>,
    /// The index's position for each of the tree's, unless they are the same.
    pub positions: Option<Vec<u32>>,
    /// Rows with a NULL are no points.
    pub has_nulls: bool,
}

impl PointTree {
    /// `None` unless every value is NULL or an exact, finite number.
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

    /// The inner result is `None` for a node without points.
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

    /// Its values on each axis, and its first position.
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
