//! Builds the index that a shape asks for.

use datafusion::common::Result;

use super::candidates::Cursor;
use super::equal::{lists, whole_groups};
use super::ordered::{ends, not_equal, running, structure};
use super::role::Role;
use super::search::{Built, KeyBatch, Search, Source};
use super::spec::{IndexSpec, Shape};
use super::text::{closest_text, edit_distance};
use super::{bounded, rules, text};
use crate::tuning::Branch;
use crate::workers::Workers;

/// Searches among the rows of a group.
pub(crate) struct Index(Box<dyn Search>);

impl Index {
    /// Returns the index and the row at each position. Rows that can match
    /// nothing have no position. The source must have a batch.
    pub fn build(spec: &IndexSpec, source: Source, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let shape = &spec.shape;
        let (search, order) = match &spec.fields[..] {
            [] => of_shape(shape, source, workers)?,
            fields => {
                let inner_keys = (!shape.finds_all()).then(|| shape.keys(Role::Probe));
                rules::search::build(fields, inner_keys, source, workers, |cells| {
                    of_shape(shape, cells, workers)
                })?
            }
        };
        Ok((Self(search), order))
    }

    /// Starts the search for a batch of probe rows, each in its group.
    pub fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        self.0.cursor(keys, groups)
    }

    /// The structure that was built, which the data may have had a say in.
    pub fn kind(&self) -> &'static str {
        self.0.kind()
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

fn of_shape(shape: &Shape, source: Source, workers: &Workers) -> Result<Built> {
    match shape {
        _ if shape.finds_all() => Ok(whole_groups::build(&source)),
        Shape::Ordered { bounds, bands } => structure::build(bounds, bands, source, workers),
        Shape::NotEqual(keys) => not_equal::build(*keys, source, workers),
        Shape::Text { keys, patterns, matching } => {
            text::build(*keys, *patterns, *matching, source, workers)
        }
        Shape::EditDistance { keys, limit } => edit_distance::build(*keys, *limit, source, workers),
        Shape::Ends { bounds, end } => ends::build(bounds, *end, source, workers),
        Shape::Nearest(nearness) => bounded::nearest::build(nearness, source, workers),
        Shape::ClosestText(keys) => closest_text::build(*keys, source, workers),
        Shape::Sums { bounds, weights } => running::build(bounds, weights, source, workers),
        Shape::Lists(sharing) => {
            Branch::ParallelLists.count_if(workers.are_several());
            lists::build(*sharing, source, workers)
        }
        Shape::Bounded(program) => bounded::search::build(program, source, workers),
    }
}
