//! The classic k-nearest-neighbour search in a k-d tree, by squared Euclidean distance.
//!
//! A probe row descends to the leaf on its side of every split, and reads that leaf's points. It
//! then backtracks into each subtree that it passed by, unless the split or the subtree's bounding
//! box is farther away than the k-th nearest point so far.
//!
//! The 64 rows of a tile take their steps in turn, so that one row's mispredicted branch or cache
//! miss does not hold up the next. The number of rounds is limited, and a row that has not finished
//! by then is reported as such.

use super::child_queue::approximately_sorted;
use super::point_tree::{Point, PointTree, Split, Subtree};
use crate::intervals::{LANES, Lanes, each_lane, greater};
use crate::kernels::{lanes_where, prefetch, vectorised};

pub(crate) const TILE_ROWS: usize = 64;
/// A bit for each row of a tile.
pub(crate) type RowMask = u64;
/// A squared distance, and the position of a build row (its place in the index's order).
pub(crate) type Neighbour = (f64, u32);

/// The greatest depth: a tree has at most seven levels of nodes above its leaves, of four splits
/// each.
const MOST_SPLITS: usize = 2 * LANES;
/// A search gives up after this many rounds, plus four for each point that is wanted.
const MOST_ROUNDS: usize = 256;

/// The state of one probe row's search.
#[derive(Clone, Copy, Default)]
struct Descent {
    point: Point,
    part: Subtree,
    depth: u32,
    /// For each depth, the subtree that was not taken. `gaps` has the squared distance to its
    /// split.
    others: [Subtree; MOST_SPLITS],
    gaps: [f32; MOST_SPLITS],
}

impl Descent {
    #[inline(always)]
    fn step(&mut self, splits: &[Split], depth: u32) {
        let (split, depth) = (&splits[self.part.number()], depth as usize % MOST_SPLITS);
        let gap = self.point[self.part.axis()] - split.at;
        let side = usize::from(gap > 0.0);
        (self.gaps[depth], self.others[depth]) = ((gap * gap) as f32, split.halves[1 - side]);
        self.part = split.halves[side];
    }

    /// Backtracks to the deepest untaken subtree whose split is within `limit`. Returns whether
    /// there is one.
    #[inline(always)]
    fn go_back(&mut self, limit: f32) -> bool {
        let near_from = |first: usize| {
            u32::from(lanes_where(
                #[inline(always)]
                |at| self.gaps[first + at] <= limit,
            ))
        };
        let deep = if self.depth as usize > LANES { near_from(LANES) << LANES } else { 0 };
        let near = (near_from(0) | deep) & ((1 << self.depth) - 1);
        self.depth = (near | 1).ilog2();
        self.part = self.others[self.depth as usize];
        near != 0
    }
}

#[inline(always)]
pub(crate) fn set_bits(mut rows: RowMask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let row = (rows != 0).then(|| rows.trailing_zeros() as usize);
        rows &= rows.wrapping_sub(1);
        row
    })
}

#[inline(always)]
fn filter(rows: RowMask, mut test: impl FnMut(usize) -> bool) -> RowMask {
    let mut kept = 0;
    for row in set_bits(rows) {
        kept |= RowMask::from(test(row)) << row;
    }
    kept
}

/// Inserts into a sorted list of fixed length, whose farthest entry drops out.
#[inline(always)]
fn insert(found: &mut [Neighbour], new: Neighbour) {
    let mut place = found.len() - 1;
    if new.0 < found[place].0 {
        while place > 0 && found[place - 1].0 > new.0 {
            (found[place], place) = (found[place - 1], place - 1);
        }
        found[place] = new;
    }
}

pub(crate) struct PointSearch<'a> {
    pub points: &'a PointTree,
    descents: Box<[Descent; TILE_ROWS]>,
    /// The result of the last search: `count` entries for each row, nearest first.
    pub found: Vec<Neighbour>,
}

impl<'a> PointSearch<'a> {
    pub fn new(points: &'a PointTree) -> Self {
        Self { points, descents: Box::new([Descent::default(); TILE_ROWS]), found: vec![] }
    }

    /// Finds the `count` nearest points below the squared distance `limit`, for each row that has a
    /// group and a point. Entries for which no point is found keep the distance `limit`. Returns
    /// the rows whose search finished.
    #[inline(always)]
    pub fn run(
        &mut self,
        rows: impl Iterator<Item = Option<(u32, Point)>>,
        count: usize,
        limit: f64,
    ) -> RowMask {
        let (mut started, mut row_count) = (0, 0);
        self.found.clear();
        self.found.resize(TILE_ROWS * count, (limit, 0));
        for (descent, own) in self.descents.iter_mut().zip(rows) {
            let own = own.and_then(|(group, point)| Some((self.points.root(group)?, point)));
            (descent.part, descent.point) = own.unwrap_or((Subtree::FIRST_LEAF, Point::default()));
            started |= RowMask::from(own.is_some()) << row_count;
            row_count += 1;
        }
        if started == 0 {
            return 0;
        }
        let finished = started & !self.run_rounds(row_count, started, count);
        if let Some(positions) = &self.points.positions {
            self.found.iter_mut().for_each(|near| near.1 = positions[near.1 as usize]);
        }
        finished
    }

    /// Returns the rows whose search did not finish.
    fn run_rounds(&mut self, row_count: usize, mut active: RowMask, count: usize) -> RowMask {
        let (points, descents, found) =
            (self.points, &mut *self.descents, self.found.as_mut_slice());
        let splits = points.splits.as_slice();
        vectorised(
            #[inline(always)]
            move || {
                // On the first descent all rows share one depth. A row that has reached its leaf
                // steps in place, which needs no branch.
                let mut depth = 0;
                while descents[..row_count].iter().any(|descent| !descent.part.is_leaf()) {
                    for descent in &mut descents[..row_count] {
                        descent.step(splits, depth);
                    }
                    depth += 1;
                }
                descents.iter_mut().for_each(|descent| descent.depth = depth);
                let mut arrived = active;
                for _ in 0..MOST_ROUNDS + 4 * count {
                    read_leaves(points, descents, arrived, found);
                    let limit = |row: usize| found[(row + 1) * count - 1].0;
                    active = filter(
                        active,
                        #[inline(always)]
                        |row| descents[row].go_back(limit(row) as f32),
                    );
                    if active == 0 {
                        break;
                    }
                    arrived = filter(
                        active,
                        #[inline(always)]
                        |row| {
                            least_square(points.corners(descents[row].part), &descents[row].point)
                                < limit(row)
                        },
                    );
                    let mut going = filter(arrived, |row| !descents[row].part.is_leaf());
                    while going != 0 {
                        going = filter(
                            going,
                            #[inline(always)]
                            |row| {
                                let descent = &mut descents[row];
                                descent.step(splits, descent.depth);
                                descent.depth += 1;
                                !descent.part.is_leaf()
                            },
                        );
                    }
                }
                active
            },
        )
    }
}

/// The squared distance from a point to a bounding box.
#[inline(always)]
fn least_square([least, greatest]: &[Point; 2], point: &Point) -> f64 {
    let gap = |axis: usize| {
        greater(greater(least[axis] - point[axis], point[axis] - greatest[axis]), 0.0)
    };
    gap(0) * gap(0) + gap(1) * gap(1) + gap(2) * gap(2)
}

/// Adds the points of each row's current leaf to that row's nearest points.
#[inline(always)]
fn read_leaves(
    points: &PointTree,
    descents: &[Descent; TILE_ROWS],
    rows: RowMask,
    found: &mut [Neighbour],
) {
    let count = found.len() / TILE_ROWS;
    for row in set_bits(rows) {
        let values = points.leaf(descents[row].part).0.as_flattened();
        (0..values.len()).step_by(LANES / 2).for_each(|at| prefetch(values, at));
    }
    for row in set_bits(rows) {
        let ((values, first), point) = (points.leaf(descents[row].part), &descents[row].point);
        let square = |axis: usize, lane: usize| {
            (values[axis][lane] - point[axis]) * (values[axis][lane] - point[axis])
        };
        let mut squares: Lanes = each_lane(
            #[inline(always)]
            |lane| square(0, lane) + square(1, lane),
        );
        if values.len() > 2 {
            squares = each_lane(
                #[inline(always)]
                |lane| squares[lane] + square(2, lane),
            );
        }
        let found = &mut found[row * count..][..count];
        let nearer_than = |limit: f64| {
            lanes_where(
                #[inline(always)]
                |lane| squares[lane] < limit,
            )
        };
        let mut nearer = nearer_than(found[count - 1].0);
        // If many points qualify, the nearest go in first, so that few others need inserting.
        if nearer.count_ones() > 2 {
            for lane in approximately_sorted(&squares).take(count.min(nearer.count_ones() as usize))
            {
                insert(found, (squares[lane], first + lane as u32));
                nearer &= !(1 << lane);
            }
            nearer &= nearer_than(found[count - 1].0);
        }
        for lane in set_bits(nearer.into()) {
            insert(found, (squares[lane], first + lane as u32));
        }
    }
}
