//! What a query keeps of each probe row's partners, and the indexes that find just that.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::arithmetic::solve::nearness;
use super::predicate::Predicate;
use super::scope::{Scope, Slots};
use super::spelling::{call, operands, opposed_strings, scale, uncast};
use crate::index::{Bound, Direction, End, PerRole, Role, Shape, Weight, value_type};

#[derive(Default)]
pub(crate) enum Goal {
    #[default]
    Pairs,
    /// The first few in an order that starts with this key, and perhaps those that tie in it.
    Best { key: PhysicalSortExpr, with_ties: bool },
    /// Their number, and the counts of these held values, each with whether it is summed too.
    Totals(Vec<(PhysicalExprRef, bool)>),
}

/// For an order on the one key that the bounds limit.
pub(super) fn at_one_end(
    key: &PhysicalSortExpr,
    bounds: &[Bound],
    scope: &Scope,
    keys: &Slots,
) -> Option<Shape> {
    let bounded = keys.get(Role::Broadcast, bounds.first()?.keys.broadcast);
    let keeps_order =
        scope.data_type(bounded).is_some_and(|own| scale(&own).is_some() || own.is_string());
    let is_same = bounded.eq(&key.expr) || keeps_order && uncast(bounded, scope).eq(&key.expr);
    let end = if key.options.descending { End::Greatest } else { End::Least };
    (is_same && bounds.iter().all(|bound| bound.shares_axis_with(&bounds[0])))
        .then(|| Shape::Ends { bounds: bounds.to_vec(), end })
}

/// Whether the difference of two values is signed, and fails only where an index can tell.
fn has_differences(data_type: &DataType) -> bool {
    match data_type {
        DataType::Decimal128(digits, _) => *digits < DECIMAL128_MAX_PRECISION,
        other => other.is_signed_integer() || other.is_floating() || other.is_temporal(),
    }
}

/// For an order by any distance. `tests` are arithmetic.
pub(super) fn nearest(
    key: &PhysicalSortExpr,
    with_ties: bool,
    tests: &[&Predicate],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Shape> {
    let distance = Some(uncast(&key.expr, scope))
        .filter(|_| !key.options.descending && !key.options.nulls_first);
    if let Some([one, other]) = distance.and_then(|distance| call(distance, "levenshtein")) {
        return Some(Shape::ClosestText(keys.add_both(opposed_strings(one, other, scope)?.0)));
    }
    let difference =
        distance.and_then(|distance| operands(call(distance, "abs")?.first()?, Operator::Minus));
    if let Some((exprs, _)) = difference
        .filter(|_| tests.is_empty() && !with_ties)
        .and_then(|[one, other]| scope.opposed(one, other))
        && let Some(own) = scope.data_type(exprs.broadcast).filter(has_differences)
        && scope.data_type(exprs.probe) == Some(own)
    {
        let null_passes = PerRole { broadcast: true, probe: false };
        let bound = Bound {
            keys: keys.add_both(exprs),
            direction: Direction::AtLeast,
            strict: false,
            null_passes,
        };
        return Some(Shape::Ends { bounds: vec![bound], end: End::Around });
    }
    nearness(key, tests, scope, keys).map(|nearness| Shape::Nearest(Arc::new(nearness)))
}

/// For bounds on one key, or on two that may be the ends of an interval.
pub(super) fn running_sums(
    values: &[(PhysicalExprRef, bool)],
    bounds: &[Bound],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Shape> {
    let type_of = |bound: &Bound| {
        scope
            .data_type(keys.get(Role::Broadcast, bound.keys.broadcast))
            .map(|own| value_type(&own).clone())
    };
    let suits = Bound::share_one_axis(bounds)
        || Bound::ends_of_range(bounds).is_some_and(|[start, end]| type_of(start) == type_of(end));
    let weights = values.iter().map(|(value, is_summed)| Weight {
        key: keys.add(Role::Broadcast, value),
        is_summed: *is_summed,
    });
    suits.then(|| Shape::Sums { bounds: bounds.to_vec(), weights: weights.collect() })
}
