//! The equalities that tuple space search serves: those whose meaning depends on the build row.
//!
//! ```text
//! Wildcard    b.country IS NULL OR b.country = a.country    the mask is `b.country IS NULL`
//! Derived     a.ip & b.mask = b.net                         the mask is `b.mask`
//! ```
//!
//! Among build rows with the same mask, each is an ordinary equality or is no constraint at all.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::kernels::{KeyBatch, PerRole, Role};

/// An expression that reads both sides, such as `a.ip & b.mask`. It is evaluated for one build row
/// against a whole probe batch.
pub(crate) trait Derive: Debug + Send + Sync {
    fn keys(&self, role: Role) -> Vec<usize>;
    fn may_fail(&self) -> bool;
    fn evaluate(&self, build_row: &KeyBatch, probe: &KeyBatch) -> Result<ArrayRef>;
}

#[derive(Clone, Debug)]
pub(crate) enum MaskedKey {
    /// The keys are equal, or the Boolean build key `is_wild` is true. `takes_null` says whether a
    /// wildcard also matches a NULL probe value.
    Wildcard { keys: PerRole<usize>, is_wild: usize, takes_null: bool },
    /// The build key equals the derived value. The index compares only hashes, and may ignore this
    /// key altogether, so the equality must be checked again.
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

    /// The build keys whose values make up a row's mask.
    pub fn mask_keys(&self) -> Vec<usize> {
        match self {
            Self::Wildcard { is_wild, .. } => vec![*is_wild],
            Self::Derived { derive, .. } => derive.keys(Role::Build),
        }
    }
}
