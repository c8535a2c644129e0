//! Takes a term apart into alternatives that can each be indexed.

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, InListExpr, IsNotNullExpr, IsNullExpr};

use super::predicate::Predicate;
use super::scope::{Reads, Scope, Slots};
use super::terms::recognise;

/// Keeps planning and building quick, however long the condition.
const MAX_BRANCHES: usize = 16;

/// The alternatives, and whether they say exactly what the conjunct says.
pub(super) fn branches(conjunct: &Predicate, scope: &Scope) -> Option<(Vec<Predicate>, bool)> {
    let is_indexable = |part: &Predicate| recognise(part, scope, &mut Slots::default()).is_some();
    if conjunct.reads(scope) != Reads::Both {
        return None;
    }
    let parts = match conjunct {
        Predicate::Any(parts) => parts.as_slice(),
        other => std::slice::from_ref(other),
    };
    if parts.len() > MAX_BRANCHES || is_indexable(conjunct) {
        return None;
    }
    let (mut branches, mut exact) = (vec![], true);
    for part in parts {
        match spelled_out(part).filter(|_| !is_indexable(part)) {
            Some((alternatives, is_exact)) => {
                branches.extend(alternatives);
                exact &= is_exact;
            }
            None => branches.push(part.clone()),
        }
    }
    let is_useful = |branch: &Predicate| match branch {
        Predicate::All(parts) => parts.iter().any(is_indexable),
        other => is_indexable(other),
    };
    let is_union = (2..=MAX_BRANCHES).contains(&branches.len()) && branches.iter().all(is_useful);
    is_union.then_some((branches, exact))
}

/// `IN`, `IS DISTINCT FROM` and `(a < b) IS NULL` as alternatives.
fn spelled_out(part: &Predicate) -> Option<(Vec<Predicate>, bool)> {
    let Predicate::Leaf(expr) = part else { return None };
    let compare = |left: &PhysicalExprRef, operator, right: &PhysicalExprRef| {
        Predicate::Leaf(Arc::new(BinaryExpr::new(Arc::clone(left), operator, Arc::clone(right))))
    };
    if let Some(list) = expr.downcast_ref::<InListExpr>().filter(|list| !list.negated()) {
        // `IN` may tell the two zeros apart where `=` does not.
        let equal = list.list().iter().map(|item| compare(list.expr(), Operator::Eq, item));
        return Some((equal.collect(), false));
    }
    let is_null =
        |expr: &PhysicalExprRef| Predicate::Leaf(Arc::new(IsNullExpr::new(Arc::clone(expr))));
    if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let inner = test.arg().downcast_ref::<BinaryExpr>()?;
        let is_comparison = matches!(inner.op(), Eq | NotEq | Lt | LtEq | Gt | GtEq);
        return is_comparison.then(|| (vec![is_null(inner.left()), is_null(inner.right())], true));
    }
    let distinct = expr.downcast_ref::<BinaryExpr>();
    let distinct = distinct.filter(|binary| *binary.op() == Operator::IsDistinctFrom)?;
    let only_null = |null: &PhysicalExprRef, other: &PhysicalExprRef| {
        Predicate::All(vec![
            is_null(null),
            Predicate::Leaf(Arc::new(IsNotNullExpr::new(Arc::clone(other)))),
        ])
    };
    let (left, right) = (distinct.left(), distinct.right());
    let differs = compare(left, Operator::NotEq, right);
    Some((vec![differs, only_null(left, right), only_null(right, left)], true))
}
