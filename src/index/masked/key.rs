//! One equality of a rule.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::kernels::{KeyBatch, PerRole, Role};

/// An expression of both sides, for one held row.
pub(crate) trait Derive: Debug + Send + Sync {
    fn keys(&self, role: Role) -> Vec<usize>;
    fn may_fail(&self) -> bool;
    fn evaluate(&self, build_row: &KeyBatch, probe: &KeyBatch) -> Result<ArrayRef>;
}

#[derive(Clone, Debug)]
pub(crate) enum MaskedKey {
    /// The keys are equal, or the held key `is_wild` is true.
    Wildcard { keys: PerRole<usize>, is_wild: usize, takes_null: bool },
    /// A held key equals what is derived from the probe row. It may be left to the exact check.
    Derived { build: usize, derive: Arc<dyn Derive> },
}

impl MaskedKey {
    pub fn keys(&self, role: Role) -> Vec<usize> {
        match (self, role) {
            (_, Role::Build) => [self.mask_keys(), vec![self.build_key()]].concat(),
            (Self::Wildcard { keys, .. }, Role::Probe) => vec![keys.probe],
            (Self::Derived { derive, .. }, Role::Probe) => derive.keys(role),
        }
    }

    pub fn build_key(&self) -> usize {
        match self {
            Self::Wildcard { keys, .. } => keys.build,
            Self::Derived { build, .. } => *build,
        }
    }

    /// The held keys that tell forms apart.
    pub fn mask_keys(&self) -> Vec<usize> {
        match self {
            Self::Wildcard { is_wild, .. } => vec![*is_wild],
            Self::Derived { derive, .. } => derive.keys(Role::Build),
        }
    }
}
