//! One way in which indexes can find a condition's matches.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::predicate::Predicate;
use crate::index::{Band, IndexSpec, PerRole, Shape};

/// One index, and what its candidates must still be checked for.
#[derive(Clone, Debug)]
pub(crate) struct Pass {
    pub spec: IndexSpec,
    /// The keys that `spec` names, each on batches of its own input.
    pub keys: Arc<PerRole<Vec<PhysicalExprRef>>>,
    pub remainder: Predicate,
    /// What pairs with equal keys must be checked for, if no index has searched them.
    pub in_group: Predicate,
    /// What any pair must be checked for.
    pub whole: Predicate,
}

impl Pass {
    pub(super) fn with_shape(&self, shape: Shape) -> Self {
        let mut pass = self.clone();
        pass.spec.shape = shape;
        pass
    }
}

/// Passes that together find every match once. With none, the plain loop runs.
#[derive(Debug, Default)]
pub(crate) struct Access {
    pub passes: Vec<Pass>,
}

impl Access {
    /// The name that `EXPLAIN` shows.
    pub fn kind(&self) -> String {
        let kinds: Vec<&str> = self.passes.iter().map(|pass| pass.spec.kind()).collect();
        match kinds[..] {
            [] => "none".into(),
            [only] => only.into(),
            _ => format!("union({})", kinds.join("|")),
        }
    }

    /// Whether it uses at least `keys` equalities, and rules out many of the pairs that they leave.
    pub fn narrows(&self, keys: usize) -> bool {
        let narrows = |spec: &IndexSpec| {
            spec.equalities.len() > keys
                || !spec.fields.is_empty()
                || spec.has_search() && !matches!(spec.shape, Shape::NotEqual(_))
        };
        self.uses_keys(keys) && self.passes.iter().any(|pass| narrows(&pass.spec))
    }

    /// Whether it uses at least `keys` equalities, and anything else that compares the inputs.
    pub fn goes_beyond(&self, keys: usize) -> bool {
        let is_not_equal = |pass: &Pass| matches!(pass.spec.shape, Shape::NotEqual(_));
        self.narrows(keys) || self.uses_keys(keys) && self.passes.iter().any(is_not_equal)
    }

    /// Whether a row tends to match a few others, not a share of them all.
    pub fn is_selective(&self) -> bool {
        let is_selective = |spec: &IndexSpec| match &spec.shape {
            _ if !spec.equalities.is_empty() || !spec.fields.is_empty() => true,
            Shape::Ordered { bounds, bands } => {
                bounds.len() + bands.iter().map(Band::bound_count).sum::<usize>() > 1
            }
            Shape::NotEqual(_) => false,
            _ => true,
        };
        !self.passes.is_empty() && self.passes.iter().all(|pass| is_selective(&pass.spec))
    }

    /// Whether it finds what a reducer keeps without proposing every pair.
    pub fn is_short_cut(&self) -> bool {
        self.passes.iter().any(|pass| {
            pass.spec.shape.knows_order() || matches!(pass.spec.shape, Shape::Sums { .. })
        })
    }

    /// Whether it is a single pass that uses at least `keys` equalities, which are not none.
    pub fn is_one_pass_on(&self, keys: usize) -> bool {
        keys > 0 && self.passes.len() == 1 && self.uses_keys(keys)
    }

    /// Keeps the useful ones. If those are all unions, the plain look-up of the keys stays as well.
    pub fn retain(all: &mut Vec<Self>, keys: usize, is_useful: impl Fn(&Self) -> bool) {
        let useful: Vec<&Self> = all.iter().filter(|one| is_useful(one)).collect();
        let are_unions = !useful.is_empty() && useful.iter().all(|one| one.passes.len() > 1);
        all.retain(|one| is_useful(one) || are_unions && one.is_one_pass_on(keys));
    }

    fn uses_keys(&self, keys: usize) -> bool {
        self.passes.iter().all(|pass| pass.spec.equalities.len() >= keys)
    }
}
