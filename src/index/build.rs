//! Builds the index that a shape asks for.

use datafusion::common::Result;

use super::candidates::Cursor;
use super::ordered::{not_equal, structure};
use super::search::{KeyBatch, Search, Source};
use super::spec::Shape;
use crate::workers::Workers;

/// Searches among the rows of a group.
pub(crate) struct Index(Box<dyn Search>);

impl Index {
    /// Returns the index and the row at each position. Rows that can match
    /// nothing have no position. The source must have a batch.
    pub fn build(shape: &Shape, source: Source, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let (search, order) = match shape {
            Shape::Ordered { bounds, bands } => structure::build(bounds, bands, source, workers)?,
            Shape::NotEqual(keys) => not_equal::build(*keys, source, workers)?,
            Shape::Text { keys, patterns, matching } => {
                super::text::build(*keys, *patterns, *matching, source, workers)?
            }
            Shape::EditDistance { keys, limit } => {
                super::edit_distance::build(*keys, *limit, source, workers)?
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
