//! Decides which aggregates can be derived from what an index merges, and how.
//!
//! For each probe row, such an index gives the number of matches, and summaries of some build-side
//! values (the *aggregate inputs*) over them. With `p` as the probe side:
//!
//! ```text
//! count(*)                   the number of matches
//! avg(b.x)                   the count and the sum of the input b.x
//! sum(b.x) FILTER (b.ok)     the sum of the input CASE WHEN b.ok THEN b.x END
//! bool_or(b.ok)              the greatest value of the input b.ok
//! sum(p.y)                   p.y times the number of matches
//! max(p.y)                   p.y, if there is a match
//! ```

use std::mem::discriminant;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::{
    average, bool_and_or, count, first_last, min_max, stddev, sum, variance,
};
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::expressions::{CaseExpr, CastExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction_opt, split_conjunction};

use super::request::AggregateCall;
use crate::condition::{Scope, scale};
use crate::index::Summary;
use crate::kernels::{Role, is_ordered};

/// How an aggregate's states are derived. `Value` is an expression, or its compiled form.
pub(crate) enum Derivation<Value> {
    /// The aggregate reads only the probe row, and gives the same for many matches as for one.
    Once,
    /// The states are the columns of the summary, after a count if there is one more state.
    Summarised {
        summary: Summary,
        /// The number of the aggregate input that is summarised, or only counted if there is a
        /// `repeated` value. With `None`, all matches are counted.
        input: Option<usize>,
        /// The argument, if it reads only the probe row and so is the same for all its matches.
        repeated: Option<Value>,
        /// The part of the `FILTER` clause that reads only the probe row.
        filter: Option<Value>,
    },
}

/// Returns `None` if the aggregate needs the pairs. Otherwise it adds the aggregate input that it
/// needs, if any, to `inputs`.
pub(crate) fn derivation(
    aggregate: &AggregateCall,
    scope: &Scope,
    inputs: &mut Vec<(PhysicalExprRef, Summary)>,
) -> Option<Derivation<PhysicalExprRef>> {
    use DataType::{Float64, Int64, UInt64};
    let is =
        |known: &[Arc<AggregateUDF>]| known.iter().any(|own| **own == *aggregate.function.fun());
    let is_own = |expr| scope.is_of(Role::Probe, expr);
    let picks = [
        min_max::min_udaf(),
        min_max::max_udaf(),
        first_last::first_value_udaf(),
        first_last::last_value_udaf(),
    ];
    let once = is(&picks) && aggregate.arguments.iter().chain(&aggregate.filter).all(is_own);
    let fields = aggregate.function.state_fields().ok()?;
    let types = Vec::from_iter(fields.iter().map(|field| field.data_type()));
    let [value] = &aggregate.arguments[..] else { return once.then_some(Derivation::Once) };
    let (own_type, as_it_is) = (scope.data_type(value)?, Arc::clone(value));
    let spreads = [
        variance::var_samp_udaf(),
        variance::var_pop_udaf(),
        stddev::stddev_udaf(),
        stddev::stddev_pop_udaf(),
    ];
    let is_extreme = |state: &DataType| *state == own_type && is_ordered(state);
    let (summary, value) = match types[..] {
        [Int64] if is(&[count::count_udaf()]) => (Summary::Count, as_it_is),
        [of_sum] if is(&[sum::sum_udaf()]) => (Summary::Sum, summand(value, of_sum, scope)?),
        [UInt64, of_sum] if is(&[average::avg_udaf()]) => {
            (Summary::Sum, summand(value, of_sum, scope)?)
        }
        [UInt64, Float64, Float64] if is(&spreads) && own_type == Float64 => {
            (Summary::Moments, as_it_is)
        }
        [state]
            if is(&[min_max::min_udaf(), bool_and_or::bool_and_udaf()]) && is_extreme(state) =>
        {
            (Summary::Least, as_it_is)
        }
        [state] if is(&[min_max::max_udaf(), bool_and_or::bool_or_udaf()]) && is_extreme(state) => {
            (Summary::Greatest, as_it_is)
        }
        _ => return once.then_some(Derivation::Once),
    };
    let filters = aggregate.filter.iter().flat_map(split_conjunction);
    let (of_probe, of_build): (Vec<_>, Vec<_>) = filters.partition(|filter| is_own(filter));
    let (repeated, build) =
        if scope.is_of(Role::Probe, &value) { (Some(value), None) } else { (None, Some(value)) };
    let build = match conjunction_opt(of_build.into_iter().cloned()) {
        Some(filter) => Some(Arc::new(
            CaseExpr::try_new(None, vec![(filter, build.unwrap_or(lit(true)))], None).ok()?,
        ) as PhysicalExprRef),
        None => build,
    };
    if !build.iter().all(|build| scope.is_of(Role::Build, build)) {
        return None;
    }
    let input = build.map(|build| {
        let input = (build, if repeated.is_some() { Summary::Count } else { summary });
        inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            inputs.push(input);
            inputs.len() - 1
        })
    });
    let filter = conjunction_opt(of_probe.into_iter().cloned());
    Some(Derivation::Summarised { summary, input, repeated, filter })
}

/// The value in a type whose sum gives this state. An integer that is cast to a float is summed as
/// a decimal, which is exact and quicker.
fn summand(value: &PhysicalExprRef, state: &DataType, scope: &Scope) -> Option<PhysicalExprRef> {
    let cast = |expr, to| Some(Arc::new(CastExpr::new(Arc::clone(expr), to, None)) as _);
    let own = scope.data_type(value)?;
    let source = value.downcast_ref::<CastExpr>().map(CastExpr::expr);
    match source {
        Some(integer) if own == DataType::Float64 && scope.data_type(integer)?.is_integer() => {
            cast(integer, DataType::Decimal128(38, 0))
        }
        _ if own == *state
            && (own == DataType::Float64 || own.is_primitive() && !own.is_floating()) =>
        {
            Some(Arc::clone(value))
        }
        _ if !own.is_decimal() || scale(&own) != scale(state) => None,
        _ if discriminant(&own) == discriminant(state) => Some(Arc::clone(value)),
        _ => cast(value, state.clone()),
    }
}
