//! An access path is one way to find all matches of a condition with indexes.
//!
//! It is a list of index scans: one as a rule, one for each branch of an `OR`, or none for the
//! nested loop. A scan proposes pairs (its *candidates*), and a residual predicate drops those that
//! do not match. Every match comes from exactly one scan, so no duplicates need to be removed.
//!
//! ```text
//! a.k = b.k AND a.t >= b.t AND f(a, b)  ──►  index on k and t, with the residual f(a, b)
//! ```

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::predicate::Predicate;
use crate::index::{
    Band, IndexKind, IndexSpec, Inequalities, NotEqual, RangeAggregates, ReductionCost,
};
use crate::kernels::PerRole;

/// One index, and the predicates that its candidates must still pass.
#[derive(Clone, Debug)]
pub(crate) struct IndexScan {
    pub spec: IndexSpec,
    /// The key expressions that `spec` refers to by number, each bound to its own input.
    pub keys: Arc<PerRole<Vec<PhysicalExprRef>>>,
    /// The terms that the index does not settle.
    pub residual: Predicate,
    /// The terms to check on pairs that are known only to have equal equality keys.
    pub in_group: Predicate,
    /// The terms to check on pairs about which nothing is known.
    pub whole: Predicate,
}

impl IndexScan {
    /// Whether its search within a group of equal keys settles the condition.
    pub fn is_exact(&self) -> bool {
        self.spec.masked_keys.is_empty() && self.residual == Predicate::All(vec![])
    }

    /// The `GROUP BY` keys of the build side by which its index divides the matches.
    pub fn group_keys(&self) -> &[usize] {
        self.spec.kind_as::<RangeAggregates>().map_or(&[], |kind| &kind.group_keys)
    }

    pub fn with_kind(&self, kind: Arc<dyn IndexKind>) -> Self {
        let mut index_scan = self.clone();
        index_scan.spec.kind = Some(kind);
        index_scan
    }
}

/// Index scans that together find every match once. With none, the nested loop runs.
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

    /// Whether it uses the `keys` equalities of a hash join, and rules out many of the pairs that
    /// those equalities leave.
    pub fn narrows(&self, keys: usize) -> bool {
        let narrows = |spec: &IndexSpec| {
            spec.equalities.len() > keys
                || !spec.masked_keys.is_empty()
                || spec.has_search() && spec.kind_as::<NotEqual>().is_none()
        };
        self.uses_keys(keys) && self.index_scans.iter().any(|index_scan| narrows(&index_scan.spec))
    }

    /// As [`Self::narrows`], but an index on `<>` counts too.
    pub fn goes_beyond(&self, keys: usize) -> bool {
        let is_not_equal = |scan: &IndexScan| scan.spec.kind_as::<NotEqual>().is_some();
        self.narrows(keys) || self.uses_keys(keys) && self.index_scans.iter().any(is_not_equal)
    }

    /// Whether a row tends to have a few candidates, and not a fixed share of the other side.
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

    /// What it costs, if it merges each probe row's matches instead of visiting them.
    pub fn reduction_cost(&self) -> Option<ReductionCost> {
        let costs = self.index_scans.iter().filter_map(|one| one.spec.reduction_cost());
        costs.reduce(|all, one| ReductionCost {
            per_build_row: all.per_build_row + one.per_build_row,
            per_search: all.per_search + one.per_search,
            is_bounded: all.is_bounded && one.is_bounded,
        })
    }

    /// Whether it merges matches with one search for each probe row and index scan.
    pub fn merges_at_once(&self) -> bool {
        self.reduction_cost().is_some()
            && self.index_scans.iter().all(|index_scan| index_scan.group_keys().is_empty())
    }

    /// Whether it is a single index scan on at least `keys` equalities. False if `keys` is zero.
    pub fn is_one_scan_on(&self, keys: usize) -> bool {
        keys > 0 && self.index_scans.len() == 1 && self.uses_keys(keys)
    }

    /// Keeps the useful paths. If all of them are unions, single scans on the keys stay as well.
    pub fn retain(all: &mut Vec<Self>, keys: usize, is_useful: impl Fn(&Self) -> bool) {
        let useful: Vec<&Self> = all.iter().filter(|one| is_useful(one)).collect();
        let are_unions = !useful.is_empty() && useful.iter().all(|one| one.index_scans.len() > 1);
        all.retain(|one| is_useful(one) || are_unions && one.is_one_scan_on(keys));
    }

    fn uses_keys(&self, keys: usize) -> bool {
        self.index_scans.iter().all(|index_scan| index_scan.spec.equalities.len() >= keys)
    }
}
