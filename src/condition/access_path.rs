//! One way in which indexes can find a condition's matches.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::predicate::Predicate;
use crate::index::{Band, IndexKind, IndexSpec, Inequalities, NotEqual, PrefixSums};
use crate::kernels::PerRole;

/// One index, and what its candidates must still be checked for.
#[derive(Clone, Debug)]
pub(crate) struct IndexScan {
    pub spec: IndexSpec,
    /// The keys that `spec` names, each on batches of its own input.
    pub keys: Arc<PerRole<Vec<PhysicalExprRef>>>,
    pub residual: Predicate,
    /// What pairs with equal keys must be checked for, if no index has searched them.
    pub in_group: Predicate,
    /// What any pair must be checked for.
    pub whole: Predicate,
}

impl IndexScan {
    pub fn with_kind(&self, kind: Arc<dyn IndexKind>) -> Self {
        let mut index_scan = self.clone();
        index_scan.spec.kind = Some(kind);
        index_scan
    }
}

/// Passes that together find every match once. With none, the plain loop runs.
#[derive(Debug, Default)]
pub(crate) struct AccessPath {
    pub index_scans: Vec<IndexScan>,
}

impl AccessPath {
    /// The name that `EXPLAIN` shows.
    pub fn name(&self) -> String {
        let names: Vec<&str> =
            self.index_scans.iter().map(|index_scan| index_scan.spec.name()).collect();
        match names[..] {
            [] => "none".into(),
            [only] => only.into(),
            _ => format!("union({})", names.join("|")),
        }
    }

    /// Whether it uses at least `keys` equalities, and rules out many of the pairs that they leave.
    pub fn narrows(&self, keys: usize) -> bool {
        let narrows = |spec: &IndexSpec| {
            spec.equalities.len() > keys
                || !spec.masked_keys.is_empty()
                || spec.has_search() && spec.kind_as::<NotEqual>().is_none()
        };
        self.uses_keys(keys) && self.index_scans.iter().any(|index_scan| narrows(&index_scan.spec))
    }

    /// Whether it uses at least `keys` equalities, and anything else that compares the inputs.
    pub fn goes_beyond(&self, keys: usize) -> bool {
        let is_not_equal = |scan: &IndexScan| scan.spec.kind_as::<NotEqual>().is_some();
        self.narrows(keys) || self.uses_keys(keys) && self.index_scans.iter().any(is_not_equal)
    }

    /// Whether a row tends to match a few others, not a share of them all.
    pub fn is_selective(&self) -> bool {
        let is_selective = |spec: &IndexSpec| match spec.kind_as() {
            _ if !spec.equalities.is_empty() || !spec.masked_keys.is_empty() => true,
            Some(Inequalities { bounds, bands }) => {
                bounds.len() + bands.iter().map(Band::bound_count).sum::<usize>() > 1
            }
            None => spec.kind.is_some() && spec.kind_as::<NotEqual>().is_none(),
        };
        !self.index_scans.is_empty()
            && self.index_scans.iter().all(|index_scan| is_selective(&index_scan.spec))
    }

    /// Whether it finds what a reducer keeps without proposing every pair.
    pub fn is_reducing(&self) -> bool {
        self.index_scans.iter().any(|index_scan| {
            index_scan.spec.knows_order() || index_scan.spec.kind_as::<PrefixSums>().is_some()
        })
    }

    /// Whether it is a single pass that uses at least `keys` equalities, which are not none.
    pub fn is_one_scan_on(&self, keys: usize) -> bool {
        keys > 0 && self.index_scans.len() == 1 && self.uses_keys(keys)
    }

    /// Keeps the useful ones. If those are all unions, the plain look-up of the keys stays as well.
    pub fn retain(all: &mut Vec<Self>, keys: usize, is_useful: impl Fn(&Self) -> bool) {
        let useful: Vec<&Self> = all.iter().filter(|one| is_useful(one)).collect();
        let are_unions = !useful.is_empty() && useful.iter().all(|one| one.index_scans.len() > 1);
        all.retain(|one| is_useful(one) || are_unions && one.is_one_scan_on(keys));
    }

    fn uses_keys(&self, keys: usize) -> bool {
        self.index_scans.iter().all(|index_scan| index_scan.spec.equalities.len() >= keys)
    }
}
