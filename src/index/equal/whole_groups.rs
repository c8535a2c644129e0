//! The index for a join on equalities alone, as in a hash join.
//!
//! A counting sort puts the build rows in the order of their groups (the rows with equal keys), and
//! every row in a probe row's group is a candidate.

use datafusion::common::Result;

use crate::index::candidates::Cursor;
use crate::index::cursors::RangeCursor;
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::kernels::{GroupOffsets, KeyBatch};

pub(crate) fn build(source: &BuildKeys) -> BuiltIndex {
    let mut order = vec![];
    (Box::new(GroupOffsets::sort(&source.groups, source.group_count, &mut order)), order)
}

impl JoinIndex for GroupOffsets {
    fn cursor(&self, _: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(RangeCursor::new(self.ranges(&groups), groups.len())))
    }

    fn name(&self) -> &'static str {
        "hash"
    }

    fn bytes(&self) -> usize {
        Self::bytes(self)
    }
}
