//! Proves that a probe row's nearest points are its top k by the query's sort key.
//!
//! The key is some function of the distance, which may round, tie, be NULL, or not rise at all.
//! Instead of analysing that function, interval arithmetic bounds it on two ranges of distances:
//!
//! ```text
//! [nearest ..= k-th nearest]    [next nearest ..= greatest possible]
//! ```
//!
//! If every key of the first range sorts no later than every key of the second (strictly earlier
//! when ties are wanted), no other point is needed. A row that fails is tried once more with more
//! points, and then goes to `unverified`, for the caller to search by branch and bound.

use super::distance::{ANTIPODE, Distance, ErrorMargin};
use super::order::DistanceOrder;
use super::point_search::{Neighbour, PointSearch, RowMask, TILE_ROWS, set_bits};
use super::point_tree::Point;
use super::prefilter::Prefilter;
use crate::index::candidates::{Candidates, Demand};
use crate::intervals::{InputColumn, Intervals, LANES, Mask, PreimageSolver, has};
use crate::kernels::{NO_GROUP, lanes_where};
use crate::tuning::Threshold;

/// The greatest k that is served. Neighbours are kept in order by insertion, which is slow for
/// more.
pub(crate) const MOST_WANTED: usize = 128;
const TILES_PER_FILL: usize = 16;
/// After this many rows, the verifier gives up on the batch if most rows have failed, as they do
/// when the key puts the farthest points first.
const TRIAL_ROWS: Threshold = Threshold::new(256, 8);

/// A summary of the points that were found for one row.
#[derive(Clone, Copy, Default)]
struct Neighbours {
    /// How many of the points may match. Those have been moved to the front.
    kept: usize,
    /// A squared distance. No point that the search left out is nearer than this.
    edge: f64,
}

pub(crate) struct KnnVerifier<'a> {
    search: PointSearch<'a>,
    prefilter: Option<Prefilter<'a>>,
    distance_order: &'a DistanceOrder,
    distance: &'a Distance,
    /// Evaluates `Distance::outer`, the sort key as a function of the distance step.
    outer: PreimageSolver<'a>,
    margin: ErrorMargin,
    values: Vec<InputColumn>,
    pub groups: Vec<u32>,
    next_row: usize,
    /// How many points to find beyond k. It grows while many rows fail on their first try.
    spare: usize,
    /// The rows to try again with more points.
    to_retry: Vec<u32>,
    pub unverified: Vec<u32>,
    /// Pairs of a probe row and a build position that are still to be emitted.
    verified: Vec<(u32, u32)>,
}

impl<'a> KnnVerifier<'a> {
    pub fn new(
        search: PointSearch<'a>,
        prefilter: Option<Prefilter<'a>>,
        distance_order: &'a DistanceOrder,
        distance: &'a Distance,
        margin: ErrorMargin,
        values: Vec<InputColumn>,
        groups: Vec<u32>,
    ) -> Self {
        Self {
            search,
            prefilter,
            distance_order,
            distance,
            outer: PreimageSolver::new(&distance.outer),
            margin,
            values,
            groups,
            next_row: 0,
            spare: usize::from(!margin.is_exact()),
            to_retry: vec![],
            unverified: vec![],
            verified: vec![],
        }
    }

    /// Returns whether there is more to do.
    pub fn fill(&mut self, demand: Demand, out: &mut Candidates) -> bool {
        let demand = Demand { first: demand.first.max(1), ..demand };
        for _ in 0..TILES_PER_FILL {
            out.append(|slots, room| {
                let pairs = self.verified.drain(self.verified.len().saturating_sub(room)..);
                pairs.fold(0, |slot, (row, position)| {
                    slots.write(slot, row, position);
                    slot + 1
                })
            });
            let is_at_end = self.next_row == self.groups.len();
            if out.is_full() {
                break;
            } else if self.to_retry.len() >= TILE_ROWS || is_at_end && !self.to_retry.is_empty() {
                let rows = self.to_retry.split_off(self.to_retry.len().saturating_sub(TILE_ROWS));
                let failed = self.verify(&rows, true, demand);
                self.unverified.extend(rows_in(&rows, failed));
            } else if is_at_end {
                return false;
            } else if self.next_row >= TRIAL_ROWS.get() && 2 * self.unverified.len() > self.next_row
            {
                self.unverified.extend(self.next_row as u32..self.groups.len() as u32);
                self.next_row = self.groups.len();
            } else {
                self.try_next_tile(demand);
            }
        }
        true
    }

    fn try_next_tile(&mut self, demand: Demand) {
        let (mut rows, mut count) = ([0; TILE_ROWS], 0);
        while count < TILE_ROWS && self.next_row < self.groups.len() {
            rows[count] = self.next_row as u32;
            count += usize::from(self.groups[self.next_row] != NO_GROUP);
            self.next_row += 1;
        }
        let failed = self.verify(&rows[..count], false, demand);
        self.to_retry.extend(rows_in(&rows[..count], failed));
        let are_many = failed.count_ones() as usize > TILE_ROWS / 4;
        self.spare += usize::from(are_many && self.spare < demand.first + 4);
    }

    /// Searches for the `count` neighbours of each row's point, or of its antipode if `side` is
    /// negative. Returns the rows whose search finished.
    fn find(&mut self, rows: &[u32], count: usize, limit: f64, side: f64) -> RowMask {
        let points = rows.iter().map(|&row| {
            let mut point = Point::default();
            for (own, axis) in point.iter_mut().zip(&self.distance.axes) {
                *own = side * self.values[axis.probe].exact_at(row as usize)?;
            }
            Some((self.groups[row as usize], point))
        });
        self.search.run(points, count, limit)
    }

    /// Adds the neighbours of each proven row to `verified`, and returns the other rows. The last
    /// try looks for more points, and keeps them all.
    fn verify(&mut self, rows: &[u32], is_last_try: bool, demand: Demand) -> RowMask {
        let ErrorMargin { unsafe_zone: zone, greatest, radius, .. } = self.margin;
        let mut holds = RowMask::MAX;
        // A formula on the globe may give NaN near the antipode, so no point may lie there.
        if zone > 0.0 && greatest > ANTIPODE - zone {
            holds = self.find(rows, 1, zone, -1.0);
            for (row, near) in self.search.found.iter().enumerate() {
                holds &= !(RowMask::from(near.0 < zone) << row);
            }
        }
        let count = demand.first + self.spare;
        let count = if is_last_try { 2 * count + 4 } else { count };
        holds &= self.find(rows, count, radius, 1.0);
        let (mut found, mut failed) = (std::mem::take(&mut self.search.found), 0);
        let pieces = rows.chunks(LANES).zip(found.chunks_mut(LANES * count));
        for ((rows, found), first) in pieces.zip((0..).step_by(LANES)) {
            let mut outcomes = self.apply_prefilter(rows, found, count);
            let holds =
                (holds >> first) as Mask & self.cut(&mut outcomes, found, is_last_try, demand);
            for (lane, (found, &row)) in found.chunks(count).zip(rows).enumerate() {
                let kept = &found[..if has(holds, lane) { outcomes[lane].kept } else { 0 }];
                self.verified.extend(kept.iter().map(|near| (row, near.1)));
                failed |= RowMask::from(!has(holds, lane)) << (first + lane);
            }
        }
        self.search.found = found;
        failed
    }

    /// Moves each row's points that are within the radius and pass the prefilter to the front.
    /// `found` has `count` entries for each of 16 rows.
    fn apply_prefilter(
        &mut self,
        rows: &[u32],
        found: &mut [Neighbour],
        count: usize,
    ) -> [Neighbours; LANES] {
        let radius = self.margin.radius;
        let mut outcomes = std::array::from_fn(|lane| Neighbours {
            kept: count,
            edge: found[(lane + 1) * count - 1].0,
        });
        if self.prefilter.is_none()
            && outcomes.iter().all(|outcome: &Neighbours| outcome.edge < radius)
        {
            return outcomes;
        }
        outcomes.iter_mut().for_each(|outcome| outcome.kept = 0);
        for nth in 0..count {
            let points = found[nth..].iter().step_by(count);
            let passes = self
                .prefilter
                .as_mut()
                .map_or(Mask::MAX, |prefilter| prefilter.may_pass(rows, points));
            for (lane, (found, outcome)) in found.chunks_mut(count).zip(&mut outcomes).enumerate() {
                found[outcome.kept] = found[nth];
                outcome.kept += usize::from(has(passes, lane) & (found[nth].0 < radius));
            }
        }
        outcomes
    }

    /// Lowers `kept` to the points that are needed, and returns the lanes in which those are proven
    /// to contain the top k.
    fn cut(
        &mut self,
        outcomes: &mut [Neighbours; LANES],
        found: &[Neighbour],
        keeps_all: bool,
        demand: Demand,
    ) -> Mask {
        let (margin, options) = (self.margin, self.distance_order.options);
        let has_nulls = self.search.points.has_nulls && self.distance.null_may_pass;
        let is_exactly_the_key =
            self.distance.is_the_key() && margin.is_exact() && self.prefilter.is_none();
        if is_exactly_the_key && !(options.descending || demand.with_ties || has_nulls) {
            outcomes.iter_mut().for_each(|outcome| outcome.kept = outcome.kept.min(demand.first));
            return Mask::MAX;
        }
        let farthest = if margin.unsafe_zone > 0.0 {
            margin.greatest.min(ANTIPODE - margin.unsafe_zone)
        } else {
            margin.greatest
        };
        let (mut first, mut others) = (Intervals::numbers(0.0, 0.0), Intervals::numbers(0.0, 0.0));
        let (mut has_all, mut has_enough) = (0, 0);
        for (lane, (found, outcome)) in found.chunks(found.len() / LANES).zip(outcomes).enumerate()
        {
            let found = &found[..outcome.kept];
            // Points in the unsafe zone are kept but do not count, since their key may be NaN.
            let skipped = found.iter().take_while(|near| near.0 < margin.unsafe_zone).count();
            let needed = skipped + demand.first;
            if outcome.edge >= margin.radius {
                has_all |= Mask::from(!has_nulls) << lane;
            } else if needed <= found.len() {
                has_enough |= 1 << lane;
                outcome.kept = if keeps_all { found.len() } else { needed };
                let next = found.get(outcome.kept).map_or(outcome.edge, |near| near.0);
                (first.least[lane], first.greatest[lane]) =
                    margin.values(found[skipped].0, found[needed - 1].0);
                (others.least[lane], others.greatest[lane]) = margin.values(next, farthest);
            }
        }
        others.classes.null = if has_nulls { Mask::MAX } else { 0 };
        let (_, last_of_first) = self.distance_order.sort_bounds(self.outer.result(&[first]));
        let (first_of_others, _) = self.distance_order.sort_bounds(self.outer.result(&[others]));
        let are_first = match demand.with_ties {
            true => lanes_where(|lane| last_of_first[lane] < first_of_others[lane]),
            false => lanes_where(|lane| last_of_first[lane] <= first_of_others[lane]),
        };
        has_all | has_enough & are_first
    }
}

fn rows_in(rows: &[u32], chosen: RowMask) -> impl Iterator<Item = u32> {
    set_bits(chosen).map_while(|nth| rows.get(nth).copied())
}
