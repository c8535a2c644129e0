//! Builds the index that a description asks for.

use datafusion::common::Result;

use super::candidates::Cursor;
use super::equal::groups::Groups;
use super::ordered::{not_equal, structure};
use super::search::{KeyBatch, Search, Source};
use super::spec::{IndexSpec, Shape};
use crate::workers::Workers;

pub(crate) struct Index {
    groups: Groups,
    search: Box<dyn Search>,
}

impl Index {
    /// Returns the index and the row at each position. Rows that can match
    /// nothing have no position. `batches` must not be empty.
    pub fn build(
        spec: &IndexSpec,
        batches: Vec<KeyBatch>,
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (groups, row_groups) = Groups::build(spec, &batches, workers)?;
        let source = Source { batches, groups: row_groups, group_count: groups.count() };
        let (search, order) = match &spec.shape {
            Shape::Ordered { bounds, bands } => structure::build(bounds, bands, source, workers)?,
            Shape::NotEqual(keys) => not_equal::build(*keys, source, workers)?,
            Shape::Text { keys, patterns, matching } => {
                super::text::build(*keys, *patterns, *matching, source, workers)?
            }
            Shape::EditDistance { keys, limit } => {
                super::edit_distance::build(*keys, *limit, source, workers)?
            }
        };
        Ok((Self { groups, search }, order))
    }

    /// Starts the search for a batch of probe rows.
    pub fn cursor(&self, keys: &KeyBatch) -> Result<Box<dyn Cursor + '_>> {
        self.search.cursor(keys, self.groups.look_up(keys)?)
    }

    /// The structure that was built, which the data may have had a say in.
    pub fn kind(&self) -> &'static str {
        self.search.kind()
    }

    pub fn bytes(&self) -> usize {
        self.groups.bytes() + self.search.bytes()
    }
}
