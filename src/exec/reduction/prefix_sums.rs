//! Decides which aggregates can be computed from an index's prefix sums, and how.
//!
//! For each probe row, such an index gives the number of matches, and the count and the sum of some
//! build-side values (the *aggregate inputs*) over them. With `p` as the probe side:
//!
//! ```text
//! count(*)                   the number of matches
//! sum(b.x)                   the sum of the input b.x
//! sum(b.x) FILTER (b.ok)     the sum of the input CASE WHEN b.ok THEN b.x END
//! sum(p.y)                   p.y times the number of matches
//! max(p.y)                   p.y, if there is a match
//! ```
//!
//! The sum of a range is a difference of prefix sums, which is exact only for integers and
//! decimals.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::{average, count, first_last, min_max, sum};
use datafusion::physical_expr::expressions::{CaseExpr, CastExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction_opt, split_conjunction};

use super::request::AggregateCall;
use crate::condition::Scope;
use crate::kernels::Role;

/// How an aggregate's states are derived. `Value` is an expression, or its compiled form.
pub(crate) enum FromPrefixSums<Value> {
    /// The aggregate reads only the probe row, and gives the same for many matches as for one.
    Once,
    /// The aggregate's states are a count, a sum, or both.
    Counted {
        states: Vec<State>,
        /// The number of the aggregate input that is counted, and summed unless there is a
        /// `factor`. With `None`, all matches are counted.
        weight: Option<usize>,
        /// The argument, if it reads only the probe row. Its sum is its value times the count.
        factor: Option<Value>,
        /// The part of the `FILTER` clause that reads only the probe row.
        filter: Option<Value>,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Count,
    Sum,
}

/// Returns `None` if the aggregate needs the pairs. Otherwise it adds the aggregate input that it
/// needs, if any, to `weights`, with whether that is summed or only counted.
pub(crate) fn from_prefix_sums(
    aggregate: &AggregateCall,
    scope: &Scope,
    weights: &mut Vec<(PhysicalExprRef, bool)>,
) -> Option<FromPrefixSums<PhysicalExprRef>> {
    use DataType::{Decimal128, Float64, Int64, UInt64};
    let function = aggregate.function.fun();
    let is_once = [
        min_max::min_udaf(),
        min_max::max_udaf(),
        first_last::first_value_udaf(),
        first_last::last_value_udaf(),
    ];
    if is_once.iter().any(|known| **known == *function) {
        return aggregate
            .arguments
            .iter()
            .chain(&aggregate.filter)
            .all(|expr| scope.is_of(Role::Probe, expr))
            .then_some(FromPrefixSums::Once);
    }
    let types: Vec<DataType> = aggregate
        .function
        .state_fields()
        .ok()?
        .iter()
        .map(|field| field.data_type().clone())
        .collect();
    let [value] = &aggregate.arguments[..] else { return None };
    let (states, value) = match &types[..] {
        [Int64] if *function == *count::count_udaf() => (vec![State::Count], Arc::clone(value)),
        [of_sum] if *function == *sum::sum_udaf() => {
            (vec![State::Sum], exact(value, of_sum, scope)?)
        }
        [UInt64, of_sum @ (Float64 | Decimal128(..))] if *function == *average::avg_udaf() => {
            (vec![State::Count, State::Sum], exact(value, of_sum, scope)?)
        }
        _ => return None,
    };
    let filters = aggregate.filter.iter().flat_map(split_conjunction).cloned();
    let (of_probe, of_build): (Vec<_>, Vec<_>) =
        filters.partition(|filter| scope.is_of(Role::Probe, filter));
    let (factor, build) =
        if scope.is_of(Role::Probe, &value) { (Some(value), None) } else { (None, Some(value)) };
    let build = match conjunction_opt(of_build) {
        Some(filter) => Some(Arc::new(
            CaseExpr::try_new(None, vec![(filter, build.unwrap_or(lit(true)))], None).ok()?,
        ) as PhysicalExprRef),
        None => build,
    };
    if !build.iter().all(|build| scope.is_of(Role::Build, build)) {
        return None;
    }
    let weight = build.map(|build| {
        weights.push((build, factor.is_none() && states.contains(&State::Sum)));
        weights.len() - 1
    });
    Some(FromPrefixSums::Counted { states, weight, factor, filter: conjunction_opt(of_probe) })
}

/// The value as an integer or decimal whose exact sum gives this state. A float qualifies only if
/// it is a cast of an integer.
fn exact(value: &PhysicalExprRef, state: &DataType, scope: &Scope) -> Option<PhysicalExprRef> {
    use DataType::{Decimal128, Float64, Int64, UInt64};
    match (scope.data_type(value)?, state) {
        (Int64, Int64) | (UInt64, UInt64) => Some(Arc::clone(value)),
        (Decimal128(_, scale), Decimal128(_, of_state)) if scale == *of_state => {
            Some(Arc::clone(value))
        }
        (Float64, Float64) => {
            let integer = value.downcast_ref::<CastExpr>()?.expr();
            scope
                .data_type(integer)?
                .is_integer()
                .then(|| Arc::new(CastExpr::new(Arc::clone(integer), Decimal128(38, 0), None)) as _)
        }
        _ => None,
    }
}
