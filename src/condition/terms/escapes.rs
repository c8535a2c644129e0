//! Recognises an `OR` of one comparison and of one-sided *escapes*, by which a row matches without
//! passing the comparison. A single index then serves the whole `OR`, in place of a union.
//!
//! ```text
//! a.x <= b.hi OR b.hi IS NULL    a bound with an open end
//! a.k = b.k OR b.k = '*'         an equality with a wildcard, for tuple space search
//! ```

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{CaseExpr, CastExpr, IsNotNullExpr, IsNullExpr, lit};

use super::comparison::{bound, comparable};
use super::term::{Exactness, Recognised, Term};
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::{binary, operands};
use crate::index::MaskedKey;
use crate::kernels::{PerRole, Role, is_hashable};

/// Tests on each side that must all hold.
type Sided = PerRole<Vec<Predicate>>;

/// A test of the form `guards AND comparison OR escapes`.
struct Escaped {
    comparison: PhysicalExprRef,
    guards: Sided,
    escapes: Vec<Sided>,
}

pub(crate) fn recognise(
    branches: &[Predicate],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    let (mut main, mut escapes) = (None, vec![]);
    for branch in branches {
        let (mut sided, mut across) = (Sided::default(), vec![]);
        for test in branch.clone().into_conjuncts() {
            match test.reads(scope).role() {
                Some(role) => sided[role].push(test),
                None => across.push(test),
            }
        }
        match &across[..] {
            [] => escapes.push(sided),
            [Predicate::Leaf(comparison)] if main.is_none() => {
                main = Some((Arc::clone(comparison), sided))
            }
            _ => return None,
        }
    }
    let (comparison, guards) = main?;
    let escaped = Escaped { comparison, guards, escapes };
    escaped.open_end(scope, keys).or_else(|| escaped.wildcard(scope, keys))
}

impl Escaped {
    /// Reads the test as a bound. An escaping row gets NULL for its key, and a NULL key passes.
    fn open_end(&self, scope: &Scope, keys: &mut Slots) -> Option<Recognised> {
        let (exprs, mut bound) = bound(&self.comparison, scope)?;
        let mut by_role = Sided::default();
        for escape in &self.escapes {
            // An escape that tests both sides is weakened to one of them. The build side is
            // preferred, unless it is only tested for having a key, which nearly every row has.
            let is_common = escape.build.iter().all(|test| tests_presence(test, exprs.build, true));
            let role =
                if is_common && !escape.probe.is_empty() { Role::Probe } else { Role::Build };
            by_role[role].push(Predicate::All(escape[role].clone()));
        }
        let mut is_exact =
            self.escapes.iter().all(|escape| escape.build.is_empty() || escape.probe.is_empty());
        let mut terms = vec![];
        for role in [Role::Build, Role::Probe] {
            let (mut key, escapes) = (Arc::clone(exprs[role]), &by_role[role]);
            is_exact &= self.guards[role].iter().all(|guard| tests_presence(guard, &key, true));
            if !escapes.iter().all(|escape| tests_presence(escape, &key, false)) {
                is_exact = false;
                if by_role[role.other()].is_empty() {
                    let present = Predicate::Leaf(Arc::new(IsNotNullExpr::new(Arc::clone(&key))));
                    let can_match = Predicate::Any([&escapes[..], &[present]].concat()).to_expr();
                    terms.push(Term::Filter(role, keys.add(role, &can_match)));
                }
                key = only_where(
                    &Predicate::NotTrue(Box::new(Predicate::Any(escapes.clone()))),
                    &key,
                )?;
            }
            (bound.keys[role], bound.null_passes[role]) =
                (keys.add(role, &key), !escapes.is_empty());
        }
        terms.push(Term::Bound(bound));
        Some(Recognised {
            terms,
            exactness: if is_exact { Exactness::Exact } else { Exactness::Lossy },
        })
    }

    /// Reads the test as an equality in which an escaping build row is a wildcard.
    fn wildcard(&self, scope: &Scope, keys: &mut Slots) -> Option<Recognised> {
        let [left, right] = operands(&self.comparison, Operator::Eq)?;
        let (exprs, _) = scope.opposed(left, right)?;
        if !comparable(exprs, scope, is_hashable)
            || self.escapes.iter().any(|escape| escape.build.is_empty())
        {
            return None;
        }
        let is_implied = |role: Role, tests: &[Predicate]| {
            tests.iter().all(|test| tests_presence(test, exprs[role], true))
        };
        let build = match is_implied(Role::Build, &self.guards.build) {
            true => Arc::clone(exprs.build),
            false => only_where(&Predicate::All(self.guards.build.clone()), exprs.build)?,
        };
        // `coalesce(b.k, a.k) = a.k` is not true for a NULL on both sides.
        let needs_value = self
            .escapes
            .iter()
            .all(|escape| !escape.probe.is_empty() && is_implied(Role::Probe, &escape.probe));
        let is_exact = (needs_value || self.escapes.iter().all(|escape| escape.probe.is_empty()))
            && is_implied(Role::Probe, &self.guards.probe);
        let escapes = self.escapes.iter().map(|escape| Predicate::All(escape.build.clone()));
        let is_wild = binary(
            &Predicate::Any(escapes.collect()).to_expr(),
            Operator::IsNotDistinctFrom,
            &lit(true),
        );
        let field = MaskedKey::Wildcard {
            keys: keys.add_both(PerRole { build: &build, probe: exprs.probe }),
            is_wild: keys.add(Role::Build, &is_wild),
            takes_null: !needs_value,
        };
        Some(Term::MaskedKey(field).exact_if(is_exact))
    }
}

/// `CASE WHEN test THEN key END`.
fn only_where(test: &Predicate, key: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    Some(Arc::new(CaseExpr::try_new(None, vec![(test.to_expr(), Arc::clone(key))], None).ok()?))
}

/// Whether the test amounts to `key IS NOT NULL`, or to `key IS NULL` if `is_present` is false.
fn tests_presence(test: &Predicate, key: &PhysicalExprRef, is_present: bool) -> bool {
    let test = test.to_expr();
    let equals_itself = || {
        let mut both = [Operator::Eq, Operator::LtEq, Operator::GtEq]
            .into_iter()
            .filter_map(|operator| operands(&test, operator));
        both.find(|[left, right]| left == right).map(|[left, _]| left)
    };
    let tested = match is_present {
        true => test.downcast_ref::<IsNotNullExpr>().map(IsNotNullExpr::arg).or_else(equals_itself),
        false => test.downcast_ref::<IsNullExpr>().map(IsNullExpr::arg),
    };
    let cast = key.downcast_ref::<CastExpr>().filter(|cast| !cast.cast_options().safe);
    tested.is_some_and(|tested| tested == key || cast.is_some_and(|cast| cast.expr() == tested))
}
