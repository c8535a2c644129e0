//! The interface of a built index ([`JoinIndex`]), and the input that it is built from
//! ([`BuildKeys`]).
//!
//! Equality keys are handled before an index sees the rows: each row of either side comes with the
//! number of its *group*, the rows with equal equality keys. An index pairs only rows of one group.
//! It answers with *positions*, which are places in its own order of the build rows.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::candidates::Cursor;
use crate::kernels::KeyBatch;

/// The most rows that one index holds. The rank index uses the top bit of a position as a flag.
pub(crate) const MAX_ROWS: usize = i32::MAX as usize - 64;

/// A built index, which finds the build rows that a probe row can match.
pub(crate) trait JoinIndex: Send + Sync {
    /// Starts the search for a probe batch. `groups` has each probe row's group, or `NO_GROUP`.
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>>;
    /// The name in the `built_` metric, which says what structure the data has led to.
    fn name(&self) -> &str;
    /// The memory that it keeps after the build.
    fn bytes(&self) -> usize;
}

/// An index, and the build row at each of its positions.
pub(crate) type BuiltIndex = (Box<dyn JoinIndex>, Vec<u32>);

/// The evaluated keys of the build side.
pub(crate) struct BuildKeys {
    pub batches: Vec<KeyBatch>,
    /// Each row's group, or `NO_GROUP` if the row can match nothing.
    pub groups: Vec<u32>,
    pub group_count: usize,
}

impl BuildKeys {
    pub fn column(&self, key: usize) -> Vec<ArrayRef> {
        self.batches.iter().map(|batch| batch.columns[key].clone()).collect()
    }
}
