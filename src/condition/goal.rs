//! Chooses index kinds for queries that need only the top k of each probe row's matches, or their
//! aggregates. Such an index need not list every match.
//!
//! ```text
//! ON b.t <= a.t, ORDER BY b.t DESC    one end of a sorted range      at_one_end
//! ORDER BY abs(a.x - b.x)             nearest neighbour search       nearest
//! ON b.t <= a.t, sum(b.v)             prefix sums                    prefix_sums
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::arithmetic::solve::distance_order;
use super::predicate::Predicate;
use super::scope::{Scope, Slots};
use super::spelling::{call, operands, opposed_strings, scale, uncast};
use crate::index::{
    AggregateInput, Bound, ClosestText, Direction, End, IndexKind, Nearest, PrefixSums, SortedTopK,
};
use crate::kernels::{PerRole, Role, value_type};

/// What the query needs of each probe row's matches.
#[derive(Default)]
pub(crate) enum IndexGoal {
    /// Every match.
    #[default]
    Pairs,
    /// The first few in an order that starts with `key`, and perhaps the rows that tie with them.
    TopK { key: PhysicalSortExpr, with_ties: bool },
    /// The number of matches, and the count of each build-side value. A value whose flag is set is
    /// summed too.
    Aggregation(Vec<(PhysicalExprRef, bool)>),
}

/// An index for an order on the one build key that all `bounds` limit. The top k then lie at one
/// end of the matching range.
pub(crate) fn at_one_end(
    key: &PhysicalSortExpr,
    bounds: &[Bound],
    scope: &Scope,
    keys: &Slots,
) -> Option<Arc<dyn IndexKind>> {
    let bounded = keys.get(Role::Build, bounds.first()?.keys.build);
    let keeps_order =
        scope.data_type(bounded).is_some_and(|own| scale(&own).is_some() || own.is_string());
    let is_same = bounded.eq(&key.expr) || keeps_order && uncast(bounded, scope).eq(&key.expr);
    let end = if key.options.descending { End::Greatest } else { End::Least };
    (is_same && bounds.iter().all(|bound| bound.shares_order_with(&bounds[0])))
        .then(|| Arc::new(SortedTopK { bounds: bounds.to_vec(), end }) as _)
}

/// Whether subtraction in this type is signed, and fails only in cases that an index can detect.
fn has_differences(data_type: &DataType) -> bool {
    match data_type {
        DataType::Decimal128(digits, _) => *digits < DECIMAL128_MAX_PRECISION,
        other => other.is_signed_integer() || other.is_floating() || other.is_temporal(),
    }
}

/// An index for an order by a distance: an edit distance, a difference, or any arithmetic that can
/// be bounded. `tests` are the arithmetic tests of the condition, which prune the search too.
pub(crate) fn nearest(
    key: &PhysicalSortExpr,
    with_ties: bool,
    tests: &[&Predicate],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Arc<dyn IndexKind>> {
    let distance = Some(uncast(&key.expr, scope))
        .filter(|_| !key.options.descending && !key.options.nulls_first);
    if let Some([one, other]) = distance.and_then(|distance| call(distance, "levenshtein")) {
        return Some(Arc::new(ClosestText(keys.add_both(opposed_strings(one, other, scope)?.0))));
    }
    let difference =
        distance.and_then(|distance| operands(call(distance, "abs")?.first()?, Operator::Minus));
    if let Some((exprs, _)) = difference
        .filter(|_| tests.is_empty() && !with_ties)
        .and_then(|[one, other]| scope.opposed(one, other))
        && let Some(own) = scope.data_type(exprs.build).filter(has_differences)
        && scope.data_type(exprs.probe) == Some(own)
    {
        let null_passes = PerRole { build: true, probe: false };
        let bound = Bound {
            keys: keys.add_both(exprs),
            direction: Direction::AtLeast,
            strict: false,
            null_passes,
        };
        return Some(Arc::new(SortedTopK { bounds: vec![bound], end: End::Around }));
    }
    distance_order(key, tests, scope, keys)
        .map(|distance_order| Arc::new(Nearest(Arc::new(distance_order))) as _)
}

/// A prefix-sum index, if the bounds limit one build key, or two that form an interval.
pub(crate) fn prefix_sums(
    values: &[(PhysicalExprRef, bool)],
    bounds: &[Bound],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Arc<dyn IndexKind>> {
    let type_of = |bound: &Bound| {
        scope.data_type(keys.get(Role::Build, bound.keys.build)).map(|own| value_type(&own).clone())
    };
    let suits = Bound::share_one_order(bounds)
        || Bound::ends_of_range(bounds).is_some_and(|[start, end]| type_of(start) == type_of(end));
    let weights = values.iter().map(|(value, is_summed)| AggregateInput {
        key: keys.add(Role::Build, value),
        is_summed: *is_summed,
    });
    suits.then(|| Arc::new(PrefixSums { bounds: bounds.to_vec(), weights: weights.collect() }) as _)
}
