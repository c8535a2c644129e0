//! What every index is built from, and what it offers.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::candidates::Cursor;
use crate::kernels::KeyBatch;

/// The most rows that one index holds; the top bit of a position is a flag.
pub(crate) const MAX_ROWS: usize = i32::MAX as usize - 64;

/// One way of finding the broadcast rows that a probe row can match.
pub(crate) trait JoinIndex: Send + Sync {
    /// `groups` has each probe row's equality group, or [`NO_GROUP`].
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>>;
    fn name(&self) -> &'static str;
    fn bytes(&self) -> usize;
}

/// A search, and the broadcast row at each of its positions.
pub(crate) type BuiltIndex = (Box<dyn JoinIndex>, Vec<u32>);

/// What a search is built from.
pub(crate) struct BuildKeys {
    pub batches: Vec<KeyBatch>,
    /// Each row's equality group, or [`NO_GROUP`] if it can match nothing.
    pub groups: Vec<u32>,
    pub group_count: usize,
}

impl BuildKeys {
    pub fn column(&self, key: usize) -> Vec<ArrayRef> {
        self.batches.iter().map(|batch| batch.columns[key].clone()).collect()
    }
}
