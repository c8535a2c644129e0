//! Comparisons between a key of one side and a key of the other.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, IsNotNullExpr, IsNullExpr,
};

use super::spelling::{Inequality, inequality};
use super::term::{Found, Term};
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Scope, Slots};
use crate::index::{
    Bound, Direction, Equality, PerRole, Role, Shape, is_hashable, is_ordered, value_type,
};

pub(super) fn recognise(expr: &PhysicalExprRef, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    if let Some(written) = inequality(expr) {
        return match bound(&written, scope, keys, |_| false) {
            Some(bound) => Some(Term::Bound(bound).exact()),
            None => with_defaults(&written, scope, keys),
        };
    }
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (exprs, _) = scope.opposed(binary.left(), binary.right())?;
    let term = match binary.op() {
        Operator::Eq | Operator::IsNotDistinctFrom if comparable(exprs, scope, is_hashable) => {
            let nulls_match = *binary.op() == Operator::IsNotDistinctFrom;
            Term::Equal(Equality { keys: keys.add_both(exprs), nulls_match })
        }
        Operator::NotEq if comparable(exprs, scope, is_ordered) => {
            Term::Shape(Shape::NotEqual(keys.add_both(exprs)))
        }
        _ => return None,
    };
    Some(term.exact())
}

fn comparable(
    exprs: PerRole<&PhysicalExprRef>,
    scope: &Scope,
    suits: fn(&DataType) -> bool,
) -> bool {
    let types = scope.data_type(exprs.broadcast).zip(scope.data_type(exprs.probe));
    types.is_some_and(|(one, other)| {
        suits(&one) && value_type(&one).equals_datatype(value_type(&other))
    })
}

fn bound(
    written: &Inequality,
    scope: &Scope,
    keys: &mut Slots,
    null_passes: impl Fn(&PhysicalExprRef) -> bool,
) -> Option<Bound> {
    let (exprs, lesser) = scope.opposed(written.lesser, written.greater)?;
    comparable(exprs, scope, is_ordered).then(|| Bound {
        keys: keys.add_both(exprs),
        direction: if lesser == Role::Broadcast { Direction::AtMost } else { Direction::AtLeast },
        strict: written.strict,
        null_passes: PerRole {
            broadcast: null_passes(exprs.broadcast),
            probe: null_passes(exprs.probe),
        },
    })
}

/// `a <= b OR b IS NULL`, with a test for NULL on either key or both.
pub(super) fn open_ended(parts: &[Predicate], scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let (mut whole, mut tested) = (None, vec![]);
    for part in parts {
        let Predicate::Leaf(expr) = part else { return None };
        match expr.downcast_ref::<IsNullExpr>() {
            Some(is_null) => tested.push(is_null.arg()),
            None if whole.is_none() => whole = Some(expr),
            None => return None,
        }
    }
    let (whole, written) = (whole?, inequality(whole?)?);
    let covers = |tested: &PhysicalExprRef, key: &PhysicalExprRef| {
        let cast = key.downcast_ref::<CastExpr>().filter(|cast| !cast.cast_options().safe);
        tested == whole || tested == key || cast.is_some_and(|cast| cast.expr() == tested)
    };
    if !tested
        .iter()
        .all(|tested| covers(tested, written.lesser) || covers(tested, written.greater))
    {
        return None;
    }
    let bound =
        bound(&written, scope, keys, |key| tested.iter().any(|tested| covers(tested, key)))?;
    Some(Term::Bound(bound).exact())
}

/// `a <= coalesce(b, anything)`: where `b` is NULL, the exact check decides.
fn with_defaults(written: &Inequality, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let value = |expr| match scope.reads(expr).role() {
        Some(_) => Some(expr),
        None => coalesced(expr),
    };
    let (lesser, greater) = (value(written.lesser)?, value(written.greater)?);
    let has_default = |key: &PhysicalExprRef| key != written.lesser && key != written.greater;
    let bound = bound(&Inequality { lesser, greater, ..*written }, scope, keys, has_default)?;
    Some(Term::Bound(bound).superset())
}

/// The first argument of a `coalesce`, which reaches us as a `CASE`.
fn coalesced(expr: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    let case = expr.downcast_ref::<CaseExpr>().filter(|case| case.expr().is_none())?;
    let (when, then) = case.when_then_expr().first()?;
    (when.downcast_ref::<IsNotNullExpr>()?.arg() == then).then_some(then)
}
