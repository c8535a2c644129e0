//! Finds each probe row's first rows in any arithmetic order.
//!
//! The walk serves every order. Two short cuts answer the rows that they can prove an answer for.

pub(in crate::index) mod distance;
pub(in crate::index) mod order;
mod point_search;
mod points;
mod proof;
mod screen;
mod stairs;
mod tickets;
mod walk;

use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::compute::take_arrays;
use datafusion::common::Result;
use order::Nearness;
use point_search::PointSearch;
use points::Points;
use proof::Proving;
use screen::{Screen, Screened};
use stairs::{Stairs, ends_in};
use walk::BestFirst;

use super::inputs::Values;
use super::plain::Plain;
use super::tree::Tree;
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::ranges::Asked;
use crate::index::role::PerRole;
use crate::index::search::{Built, KeyBatch, Search, Source};
use crate::tuning::{Branch, ShortCut};
use crate::workers::Workers;

struct Nearest {
    nearness: Arc<Nearness>,
    tree: Tree,
    stairs: Option<Stairs>,
    points: Option<Points>,
    screened: Option<Screened>,
}

pub(in crate::index) fn build(
    nearness: &Arc<Nearness>,
    source: Source,
    workers: &Workers,
) -> Result<Built> {
    Branch::ParallelNearest.count_if(workers.are_several());
    let Nearness { program, filter, options, distance } = &**nearness;
    let Source { batches, groups, group_count } = source;
    let inputs = &program.inputs.broadcast[..];
    let values = Values::of_batches(inputs, batches.clone(), workers)?;
    let tree_of = |inputs| Tree::build(inputs, &values, &groups, group_count, workers);
    let (tree, order) = tree_of(inputs)?;
    let ends = ends_in(program).filter(|_| filter.is_none() && !options.descending);
    let stairs = ends.map(|ends| Stairs::build(ends, &values, &groups, &order, workers));
    let points = match distance {
        // The tree has also been split by the inputs of the filter.
        Some(distance) if distance.inputs < inputs.len() => {
            let (own, own_order) = tree_of(&inputs[..distance.inputs])?;
            let mut position_of = vec![0; groups.len()];
            order.iter().zip(0..).for_each(|(&row, position)| position_of[row as usize] = position);
            let positions = own_order.iter().map(|&row| position_of[row as usize]).collect();
            Points::build(&own, distance, Some(positions))
        }
        distance => distance.as_ref().and_then(|distance| Points::build(&tree, distance, None)),
    };
    let screen =
        points.as_ref().and(distance.as_ref()).and_then(|distance| distance.screen.as_ref());
    let screened =
        screen.map(|screen| Screened::new(screen, batches, &order, workers)).transpose()?;
    let (nearness, stairs) = (Arc::clone(nearness), stairs.transpose()?.flatten());
    Ok((Box::new(Nearest { nearness, tree, stairs, points, screened }), order))
}

impl Nearest {
    fn start(
        &self,
        keys: KeyBatch,
        groups: Vec<u32>,
        demand: Demand,
    ) -> Result<Box<dyn Cursor + '_>> {
        let (nearness, tree) = (&*self.nearness, &self.tree);
        let values = Values::of_inputs(&nearness.program.inputs.probe, &keys)?;
        if self.stairs.is_none() && self.points.is_none() {
            return Ok(Box::new(BestFirst::new(nearness, tree, values, groups)));
        }
        let probe = Vec::from_iter(values.iter().map(|values| Values::whole([values])));
        let whole = PerRole { broadcast: &tree.whole[..], probe: &probe };
        if let Some(stairs) = self.stairs.as_ref().filter(|_| demand.wants_one())
            && Plain::new(&nearness.program, whole).is_some()
            && let Some(found) = stairs.nearest(&values, &groups)
            && ShortCut::NearestInterval.is_taken()
        {
            return Ok(Box::new(found));
        }
        if let Some((points, distance)) = self.points.as_ref().zip(nearness.distance.as_ref())
            && let Some(margin) = distance.margin(&nearness.program, whole)
            && demand.first <= proof::MOST_WANTED
            && ShortCut::NearestPoints.is_taken()
        {
            let screen = distance.screen.as_ref().zip(self.screened.as_ref());
            let screen =
                screen.map(|(program, held)| Screen::new(program, held, &keys)).transpose()?;
            let search = PointSearch::new(points);
            let proving = Proving::new(search, screen, nearness, distance, margin, values, groups);
            return Ok(Box::new(InTwoSteps { index: self, keys, proving, rest: None }));
        }
        Ok(Box::new(BestFirst::new(nearness, tree, values, groups)))
    }
}

impl Search for Nearest {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let keys = keys.clone();
        Ok(Box::new(Asked::new(move |demand| self.start(keys, groups, demand))))
    }

    fn kind(&self) -> &'static str {
        "nearest"
    }

    fn bytes(&self) -> usize {
        self.tree.bytes()
            + self.stairs.as_ref().map_or(0, Stairs::bytes)
            + self.points.as_ref().map_or(0, Points::bytes)
            + self.screened.as_ref().map_or(0, Screened::bytes)
    }
}

/// The nearest points, and then the walk for the rows where those prove nothing.
struct InTwoSteps<'a> {
    index: &'a Nearest,
    keys: KeyBatch,
    proving: Proving<'a>,
    rest: Option<BestFirst<'a>>,
}

impl Cursor for InTwoSteps<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if let Some(rest) = &mut self.rest {
            let demand = Demand { settled: &[], ..demand };
            return out.renumbering(&self.proving.unproven, |out| rest.fill(demand, out));
        }
        if self.proving.fill(demand, out) {
            return Ok(true);
        }
        let (Nearest { nearness, tree, .. }, rows) = (self.index, &self.proving.unproven);
        if !rows.is_empty() {
            let columns = take_arrays(&self.keys.columns, &UInt32Array::from(rows.clone()), None)?;
            let keys = KeyBatch { rows: rows.len(), columns };
            let values = Values::of_inputs(&nearness.program.inputs.probe, &keys)?;
            let groups = rows.iter().map(|&row| self.proving.groups[row as usize]).collect();
            self.rest = Some(BestFirst::new(nearness, tree, values, groups));
        }
        Ok(self.rest.is_some())
    }
}
