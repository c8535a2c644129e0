//! The search that finds every row of a group.

use datafusion::common::Result;

use super::members::Members;
use crate::index::candidates::Cursor;
use crate::index::ranges::Ranges;
use crate::index::search::{Built, KeyBatch, Search, Source};

pub(crate) fn build(source: &Source) -> Built {
    let (sizes, mut order) = (Members::sizes(&source.groups, source.group_count), vec![]);
    (Box::new(Members::several(&source.groups, sizes, &mut order)), order)
}

impl Search for Members {
    fn cursor(&self, _: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(Ranges::new(self.ranges(&groups), groups.len())))
    }

    fn kind(&self) -> &'static str {
        "hash"
    }

    fn bytes(&self) -> usize {
        Self::bytes(self)
    }
}
