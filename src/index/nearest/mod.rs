//! The `nearest` index: finds each probe row's top k build rows by any arithmetic sort key.
//!
//! Branch and bound on a k-d tree (`branch_and_bound`, `child_queue`) serves every key (`order`).
//! Two faster methods are tried first:
//!
//! - `skyline` finds the one nearest interval with a single search in a sorted list.
//! - Where the key depends only on a distance in 2 or 3 dimensions or on the globe (`distance`), a
//!   plain k-nearest-neighbour search runs (`point_tree`, `point_search`, `prefilter`). `verify`
//!   then proves that the neighbours are the top k, and rows without a proof fall back on branch
//!   and bound.
//!
//! Every method proposes a set of rows that contains the top k. The operator does the final
//! ranking.

mod branch_and_bound;
mod child_queue;
pub(crate) mod distance;
pub(crate) mod order;
mod point_search;
mod point_tree;
mod prefilter;
mod skyline;
mod verify;

use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::compute::take_arrays;
use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};
use super::cursors::LazyCursor;
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use super::kdtree::fast_path::FiniteFastPath;
use super::kdtree::tree::KdTree;
use crate::index::spec::{IndexKind, KeySize};
use crate::intervals::InputColumn;
use crate::kernels::{KeyBatch, PerRole, Role, Workers};
use crate::tuning::{Branch, ShortCut};
use branch_and_bound::BranchAndBound;
use order::DistanceOrder;
use point_search::PointSearch;
use point_tree::PointTree;
use prefilter::{Prefilter, PrefilterInputs};
use skyline::{IntervalSkyline, ends_in};
use verify::KnnVerifier;

struct NearestIndex {
    distance_order: Arc<DistanceOrder>,
    tree: KdTree,
    skyline: Option<IntervalSkyline>,
    points: Option<PointTree>,
    prefilter_inputs: Option<PrefilterInputs>,
}

/// The index kind for the top k by an arithmetic sort key.
#[derive(Debug)]
pub(crate) struct Nearest(pub Arc<DistanceOrder>);

impl IndexKind for Nearest {
    fn name(&self) -> &'static str {
        "nearest"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        self.0.program.keys(role)
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(40 + 80 * self.0.program.inputs.build.len())
    }

    fn knows_order(&self) -> bool {
        true
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self(distance_order) = self;
        Branch::ParallelNearest.count_if(workers.are_several());
        let DistanceOrder { program, filter, options, distance } = &**distance_order;
        let BuildKeys { batches, groups, group_count } = source;
        let inputs = &program.inputs.build[..];
        let values = InputColumn::of_batches(inputs, batches.clone(), workers)?;
        let tree_of = |inputs| KdTree::build(inputs, &values, &groups, group_count, workers);
        let (tree, order) = tree_of(inputs)?;
        let ends = ends_in(program).filter(|_| filter.is_none() && !options.descending);
        let skyline =
            ends.map(|ends| IntervalSkyline::build(ends, &values, &groups, &order, workers));
        let points = match distance {
            // `tree` is also split on inputs that only the filter reads, so the points need a tree
            // of their own, and a map from its positions to those of `tree`.
            Some(distance) if distance.inputs < inputs.len() => {
                let (own, own_order) = tree_of(&inputs[..distance.inputs])?;
                let mut position_of = vec![0; groups.len()];
                order
                    .iter()
                    .zip(0..)
                    .for_each(|(&row, position)| position_of[row as usize] = position);
                let positions = own_order.iter().map(|&row| position_of[row as usize]).collect();
                PointTree::build(&own, distance, Some(positions))
            }
            distance => {
                distance.as_ref().and_then(|distance| PointTree::build(&tree, distance, None))
            }
        };
        let prefilter =
            points.as_ref().and(distance.as_ref()).and_then(|distance| distance.prefilter.as_ref());
        let prefilter_inputs = prefilter
            .map(|prefilter| PrefilterInputs::new(prefilter, batches, &order, workers))
            .transpose()?;
        let (distance_order, skyline) =
            (Arc::clone(distance_order), skyline.transpose()?.flatten());
        let index = NearestIndex { distance_order, tree, skyline, points, prefilter_inputs };
        Ok((Box::new(index), order))
    }
}

impl NearestIndex {
    /// Chooses the method for one probe batch, which depends on k and on the batch's values.
    fn start(
        &self,
        keys: KeyBatch,
        groups: Vec<u32>,
        demand: Demand,
    ) -> Result<Box<dyn Cursor + '_>> {
        let (distance_order, tree) = (&*self.distance_order, &self.tree);
        let values = InputColumn::of_inputs(&distance_order.program.inputs.probe, &keys)?;
        if self.skyline.is_none() && self.points.is_none() {
            return Ok(Box::new(BranchAndBound::new(distance_order, tree, values, groups)));
        }
        let probe = Vec::from_iter(values.iter().map(|values| InputColumn::whole([values])));
        let whole = PerRole { build: &tree.whole[..], probe: &probe };
        if let Some(skyline) = self.skyline.as_ref().filter(|_| demand.wants_one())
            && FiniteFastPath::new(&distance_order.program, whole).is_some()
            && let Some(found) = skyline.nearest(&values, &groups)
            && ShortCut::NearestInterval.is_taken()
        {
            return Ok(Box::new(found));
        }
        if let Some((points, distance)) = self.points.as_ref().zip(distance_order.distance.as_ref())
            && let Some(margin) = distance.margin(&distance_order.program, whole)
            && demand.first <= verify::MOST_WANTED
            && ShortCut::NearestPoints.is_taken()
        {
            let prefilter = distance.prefilter.as_ref().zip(self.prefilter_inputs.as_ref());
            let prefilter = prefilter
                .map(|(program, build)| Prefilter::new(program, build, &keys))
                .transpose()?;
            let search = PointSearch::new(points);
            let verifier = KnnVerifier::new(
                search,
                prefilter,
                distance_order,
                distance,
                margin,
                values,
                groups,
            );
            return Ok(Box::new(KnnCursor { index: self, keys, verifier, rest: None }));
        }
        Ok(Box::new(BranchAndBound::new(distance_order, tree, values, groups)))
    }
}

impl JoinIndex for NearestIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let keys = keys.clone();
        Ok(Box::new(LazyCursor::new(move |demand| self.start(keys, groups, demand))))
    }

    fn name(&self) -> &'static str {
        "nearest"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes()
            + self.skyline.as_ref().map_or(0, IntervalSkyline::bytes)
            + self.points.as_ref().map_or(0, PointTree::bytes)
            + self.prefilter_inputs.as_ref().map_or(0, PrefilterInputs::bytes)
    }
}

/// Runs the verified neighbour search, and then branch and bound for the rows left unverified.
struct KnnCursor<'a> {
    index: &'a NearestIndex,
    keys: KeyBatch,
    verifier: KnnVerifier<'a>,
    rest: Option<BranchAndBound<'a>>,
}

impl Cursor for KnnCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if let Some(rest) = &mut self.rest {
            let demand = Demand { settled: &[], ..demand };
            return out.renumbering(&self.verifier.unverified, |out| rest.fill(demand, out));
        }
        if self.verifier.fill(demand, out) {
            return Ok(true);
        }
        let (NearestIndex { distance_order, tree, .. }, rows) =
            (self.index, &self.verifier.unverified);
        if !rows.is_empty() {
            let columns = take_arrays(&self.keys.columns, &UInt32Array::from(rows.clone()), None)?;
            let keys = KeyBatch { rows: rows.len(), columns };
            let values = InputColumn::of_inputs(&distance_order.program.inputs.probe, &keys)?;
            let groups = rows.iter().map(|&row| self.verifier.groups[row as usize]).collect();
            self.rest = Some(BranchAndBound::new(distance_order, tree, values, groups));
        }
        Ok(self.rest.is_some())
    }
}
