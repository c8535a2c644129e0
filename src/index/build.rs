//! Builds the index that a shape asks for.

use datafusion::common::Result;

use super::candidates::Cursor;
use super::equal::{lists, whole_groups};
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use super::ordered::{inequalities, not_equal, top_k};
use super::spec::{IndexKind, IndexSpec};
use super::text::{closest_text, edit_distance};
use super::{kdtree, masked, nearest, prefix_sums, text};
use crate::kernels::{KeyBatch, Role, Workers};
use crate::tuning::Branch;

/// Searches among the rows of a group.
pub(crate) struct Index(Box<dyn JoinIndex>);

impl Index {
    /// Returns the index and the row at each position. Rows that can match
    /// nothing have no position. The source must have a batch.
    pub fn build(
        spec: &IndexSpec,
        source: BuildKeys,
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let kind = &spec.kind;
        let (search, order) = match &spec.masked_keys[..] {
            [] => of_shape(kind, source, workers)?,
            masked_keys => {
                let inner_keys = (!kind.finds_all()).then(|| kind.keys(Role::Probe));
                masked::build(masked_keys, inner_keys, source, workers, |cells| {
                    of_shape(kind, cells, workers)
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
    pub fn name(&self) -> &'static str {
        self.0.name()
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

fn of_shape(kind: &IndexKind, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
    match kind {
        _ if kind.finds_all() => Ok(whole_groups::build(&source)),
        IndexKind::Ordered { bounds, bands } => inequalities::build(bounds, bands, source, workers),
        IndexKind::NotEqual(keys) => not_equal::build(*keys, source, workers),
        IndexKind::Text { keys, patterns, matching } => {
            text::build(*keys, *patterns, *matching, source, workers)
        }
        IndexKind::EditDistance { keys, limit } => {
            edit_distance::build(*keys, *limit, source, workers)
        }
        IndexKind::Ends { bounds, end } => top_k::build(bounds, *end, source, workers),
        IndexKind::Nearest(distance_order) => nearest::build(distance_order, source, workers),
        IndexKind::ClosestText(keys) => closest_text::build(*keys, source, workers),
        IndexKind::Sums { bounds, weights } => prefix_sums::build(bounds, weights, source, workers),
        IndexKind::Lists(overlap) => {
            Branch::ParallelLists.count_if(workers.are_several());
            lists::build(*overlap, source, workers)
        }
        IndexKind::Bounded(program) => kdtree::search::build(program, source, workers),
    }
}
