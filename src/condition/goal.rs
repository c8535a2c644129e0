//! Chooses index kinds for queries that need only the top k of each probe row's matches, or their
//! aggregates. Such an index need not list every match.
//!
//! ```text
//! ON b.t <= a.t, ORDER BY b.t DESC    one end of a sorted range      at_one_end
//! ORDER BY abs(a.x - b.x)             nearest neighbour search       nearest
//! ON b.t <= a.t, sum(b.v)             merged partial states          merging
//! ON b.t <= a.t, ORDER BY b.v LIMIT 1 the least rank, likewise       merging
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{CastExpr, Column, IsNullExpr, LambdaExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::arithmetic::solve::distance_order;
use super::predicate::Predicate;
use super::scope::{Reads, Scope, Slots};
use super::spelling::{call, operands, scale, uncast};
use super::supports::Consultation;
use crate::index::{
    AggregateInput, Bound, Direction, End, FirstMatch, IndexKind, Method, Nearest, Preparation,
    RangeAggregates, RowOrder, SortedTopK, Summary, WithTieBreaks,
};
use crate::kernels::{PerRole, Role, is_hashable, is_ordered, value_type};
use crate::support::Request;
use crate::tuning::ShortCut;

/// What the query needs of each probe row's matches.
#[derive(Default)]
pub(crate) enum IndexGoal {
    /// Every match.
    #[default]
    Pairs,
    /// Every match, through inequalities by which both sides can be partitioned.
    Axes,
    TopK(TopKGoal),
    /// The number of matches, and summaries of some build-side values over them. The matches are
    /// divided by the build side's `group_keys`.
    Aggregation {
        inputs: Vec<(PhysicalExprRef, Summary)>,
        group_keys: Vec<PhysicalExprRef>,
    },
}

/// The first `count` matches in an order of at least one key.
pub(crate) struct TopKGoal {
    pub order: Vec<PhysicalSortExpr>,
    pub count: usize,
    /// Whether matches that tie in the whole order are needed together, as for `rank`.
    pub keeps_ties: bool,
}

/// The order as build keys, if it reads nothing else.
fn row_order(order: &[PhysicalSortExpr], scope: &Scope, keys: &mut Slots) -> Option<RowOrder> {
    let suits = |key: &PhysicalSortExpr| {
        scope.is_of(Role::Build, &key.expr)
            && scope.data_type(&key.expr).is_some_and(|own| is_ordered(&own))
    };
    let slots = order.iter().map(|key| (keys.add(Role::Build, &key.expr), key.options));
    order.iter().all(suits).then(|| RowOrder(slots.collect()))
}

/// An index for an order on the one build key that all `bounds` limit. The top k then lie at one
/// end of the matching range.
pub(crate) fn at_one_end(
    &TopKGoal { ref order, keeps_ties, .. }: &TopKGoal,
    bounds: &[Bound],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Arc<dyn IndexKind>> {
    let key = order.first()?;
    let bounded = keys.get(Role::Build, bounds.first()?.keys.build);
    let keeps_order =
        scope.data_type(bounded).is_some_and(|own| scale(&own).is_some() || own.is_string());
    let is_same = bounded.eq(&key.expr) || keeps_order && uncast(bounded, scope).eq(&key.expr);
    let end = if key.options.descending { End::Greatest } else { End::Least };
    // A bound that NULL satisfies sorts NULLs to its own end, whatever the order says.
    (is_same && bounds.iter().all(|bound| bound.shares_order_with(&bounds[0]))).then_some(())?;
    // The two zeros are equal in a comparison, but not in an order.
    let is_float = value_type(&scope.data_type(&key.expr)?).is_floating();
    let further = &order[usize::from(!is_float)..];
    let tie_break = (order.len() > 1).then(|| row_order(further, scope, keys)).flatten();
    Some(Arc::new(SortedTopK { bounds: bounds.to_vec(), end, tie_break, keeps_ties }))
}

/// Whether subtraction in this type is signed, and fails only in cases that an index can detect.
fn has_differences(data_type: &DataType) -> bool {
    match data_type {
        DataType::Decimal128(digits, _) => *digits < DECIMAL128_MAX_PRECISION,
        other => other.is_signed_integer() || other.is_floating() || other.is_temporal(),
    }
}

/// An index that searches in the goal's order. `tests` are the arithmetic tests of the condition,
/// which prune the search too. `residual` is what its candidates must still pass.
pub(crate) fn nearest(
    &TopKGoal { ref order, count, keeps_ties }: &TopKGoal,
    tests: &[&Predicate],
    residual: &Predicate,
    scope: &Scope,
    supports: &Consultation,
    keys: &mut Slots,
) -> Option<Arc<dyn IndexKind>> {
    let (first, further) = order.split_first()?;
    let by_first = |with_ties: bool, keys: &mut Slots| {
        let request = Request::TopK { key: first, with_ties };
        let is_asked = scope.reads(&first.expr) == Reads::Both;
        match is_asked.then(|| supports.index(request, keys)).flatten() {
            Some((index, _)) => Some(Arc::new(index) as Arc<dyn IndexKind>),
            None => by_distance(first, with_ties, tests, scope, keys),
        }
    };
    if further.is_empty() {
        return by_first(keeps_ties, keys);
    }
    if let Some(order) = row_order(order, scope, keys) {
        let rank = placeholder(&first.expr, scope)?;
        let preparation = Preparation::ByRank { rank: keys.add(Role::Build, &rank), keeps_ties };
        let inner = by_distance(&PhysicalSortExpr::new_default(rank), true, tests, scope, keys)?;
        return Some(Arc::new(WithTieBreaks { preparation, order, inner }));
    }
    let inner = by_first(true, keys)?;
    let read = build_parts(&[Arc::clone(&first.expr), residual.to_expr()], scope);
    let equal = read.filter(|_| !keeps_ties).and_then(|read| row_order(&read, scope, keys));
    Some(match equal.zip(row_order(further, scope, keys)) {
        Some((keys, order)) => {
            let preparation = Preparation::FirstOfEquals { keys, count };
            Arc::new(WithTieBreaks { preparation, order, inner })
        }
        None => inner,
    })
}

/// A float key of the build side for an index to fill in. Its name keeps it apart from every key of
/// the query. `beside` must read a column of that side.
fn placeholder(beside: &PhysicalExprRef, scope: &Scope) -> Option<PhysicalExprRef> {
    let index = collect_columns(beside).iter().map(Column::index).min()?;
    let is_null = Arc::new(IsNullExpr::new(Arc::new(Column::new("__rank", index))));
    let float: PhysicalExprRef = Arc::new(CastExpr::new(is_null, DataType::Float64, None));
    scope.is_of(Role::Build, &float).then_some(float)
}

/// The largest parts of the expressions that read only the build side, which are all that they know
/// of a build row. `None` if that cannot be told.
fn build_parts(exprs: &[PhysicalExprRef], scope: &Scope) -> Option<Vec<PhysicalSortExpr>> {
    let (mut pending, mut parts) = (Vec::from_iter(exprs), vec![]);
    while let Some(expr) = pending.pop() {
        match scope.reads(expr) {
            Reads::Opaque => return None,
            Reads::Both if expr.is::<LambdaExpr>() => return None,
            Reads::Both => pending.extend(expr.children()),
            Reads::Only(Role::Build) => parts.push(PhysicalSortExpr::new_default(Arc::clone(expr))),
            Reads::Only(Role::Probe) | Reads::Nothing => {}
        }
    }
    Some(parts)
}

/// An index for an order by one key: a difference, or any arithmetic that can be bounded.
fn by_distance(
    key: &PhysicalSortExpr,
    with_ties: bool,
    tests: &[&Predicate],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Arc<dyn IndexKind>> {
    let distance = Some(uncast(&key.expr, scope))
        .filter(|_| !key.options.descending && !key.options.nulls_first);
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
        let (bounds, end) = (vec![bound], End::Around);
        return Some(Arc::new(SortedTopK { bounds, end, tie_break: None, keeps_ties: false }));
    }
    distance_order(key, tests, scope, keys)
        .map(|distance_order| Arc::new(Nearest(Arc::new(distance_order))) as _)
}

/// The indexes that reach the goal by merging states under `bounds`, which must be the whole
/// condition within a group. The cheapest comes first, and the last has a bounded cost.
pub(crate) fn merging(
    goal: &IndexGoal,
    bounds: &[Bound],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Vec<Arc<dyn IndexKind>>> {
    let (method, owned) = (Method::for_bounds(bounds)?, || bounds.to_vec());
    let (inputs, group_keys) = match goal {
        IndexGoal::TopK(TopKGoal { order, count: 1, keeps_ties: false }) => {
            let order =
                row_order(order, scope, keys).filter(|_| ShortCut::FirstMatch.is_taken())?;
            return Some(vec![Arc::new(FirstMatch { method, bounds: owned(), order })]);
        }
        IndexGoal::Aggregation { inputs, group_keys } => (inputs, group_keys),
        IndexGoal::Pairs | IndexGoal::Axes | IndexGoal::TopK(_) => return None,
    };
    let input = |(value, summary): &(PhysicalExprRef, Summary)| {
        let (key, data_type) = (keys.add(Role::Build, value), scope.data_type(value)?);
        Some(AggregateInput { key, summary: *summary, data_type })
    };
    let inputs: Vec<AggregateInput> = inputs.iter().map(input).collect::<Option<_>>()?;
    let group_key = |key: &PhysicalExprRef| {
        is_hashable(&scope.data_type(key)?).then(|| keys.add(Role::Build, key))
    };
    let group_keys: Vec<usize> = group_keys.iter().map(group_key).collect::<Option<_>>()?;
    let type_of = |bound: &Bound| {
        scope.data_type(keys.get(Role::Build, bound.keys.build)).map(|own| value_type(&own).clone())
    };
    let subtracts = inputs.iter().all(AggregateInput::is_exact_sum)
        && Bound::ends_of_range(bounds).is_some_and(|[start, end]| type_of(start) == type_of(end));
    let kind = |method| {
        let (inputs, group_keys) = (inputs.clone(), group_keys.clone());
        Arc::new(RangeAggregates { method, bounds: owned(), inputs, group_keys }) as _
    };
    let methods = subtracts.then_some(Method::Intervals).into_iter().chain([method]);
    ShortCut::RangeAggregates.is_taken().then(|| methods.map(kind).collect())
}
