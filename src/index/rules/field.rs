//! One equality of a rule.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::index::role::{PerRole, Role};
use crate::index::search::KeyBatch;

/// An expression of both sides, for one held row.
pub(crate) trait Derive: Debug + Send + Sync {
    fn keys(&self, role: Role) -> Vec<usize>;
    fn may_fail(&self) -> bool;
    fn evaluate(&self, held_row: &KeyBatch, probe: &KeyBatch) -> Result<ArrayRef>;
}

#[derive(Clone, Debug)]
pub(crate) enum Field {
    /// The keys are equal, or the held key `is_wild` is true.
    Wildcard { keys: PerRole<usize>, is_wild: usize, takes_null: bool },
    /// A held key equals what is derived from the probe row. It may be left to the exact check.
    Derived { held: usize, derive: Arc<dyn Derive> },
}

impl Field {
    pub fn keys(&self, role: Role) -> Vec<usize> {
        match (self, role) {
            (_, Role::Broadcast) => [self.form_keys(), vec![self.held_key()]].concat(),
            (Self::Wildcard { keys, .. }, Role::Probe) => vec![keys.probe],
            (Self::Derived { derive, .. }, Role::Probe) => derive.keys(role),
        }
    }

    pub(super) fn held_key(&self) -> usize {
        match self {
            Self::Wildcard { keys, .. } => keys.broadcast,
            Self::Derived { held, .. } => *held,
        }
    }

    /// The held keys that tell forms apart.
    pub(super) fn form_keys(&self) -> Vec<usize> {
        match self {
            Self::Wildcard { is_wild, .. } => vec![*is_wild],
            Self::Derived { derive, .. } => derive.keys(Role::Broadcast),
        }
    }
}
