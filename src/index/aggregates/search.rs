//! What the structures that merge the states of each probe row's matches have in common.

use datafusion::common::Result;

use super::states::States;
use crate::kernels::KeyBatch;

pub(super) trait Search: Send + Sync {
    /// `groups` has each probe row's group, or `NO_GROUP`.
    fn merge_matches(&self, keys: &KeyBatch, groups: &[u32]) -> Result<Merged>;
    fn bytes(&self) -> usize;
}

/// One entry for each probe row.
pub(super) struct Merged {
    pub matches: Vec<i64>,
    /// The merged states of each column that the structure was built from.
    pub columns: Vec<States>,
    /// How many build rows had to be visited one by one.
    pub scanned: usize,
}
