//! The functions of an `aggregate` step.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_aggregate::expr_fn::{
    avg, count, count_distinct, max, min, stddev, sum, sum_distinct, var_sample,
};
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprFunctionExt, lit, when};

use super::{Call, Function, function};
use crate::dataflow::fault::Checked;

pub(super) const FUNCTIONS: &[Function] = &[
    function("count", 0..=1, |call| Ok(count(if call.has(0) { call.expr(0) } else { lit(1) }))),
    function("countDistinct", 1..=1, |call| Ok(count_distinct(call.expr(0)))),
    function("countIf", 1..=2, |call| {
        Ok(count(only_if(call, if call.has(1) { call.expr(1) } else { lit(1) })?))
    }),
    function("sum", 1..=1, |call| Ok(sum(call.number(0)?))),
    function("sumDistinct", 1..=1, |call| Ok(sum_distinct(call.number(0)?))),
    function("sumIf", 2..=2, |call| Ok(sum(only_if(call, call.number(1)?)?))),
    function("avg", 1..=1, |call| Ok(avg(call.number(0)?))),
    function("mean", 1..=1, |call| Ok(avg(call.number(0)?))),
    function("avgIf", 2..=2, |call| Ok(avg(only_if(call, call.number(1)?)?))),
    function("min", 1..=1, |call| Ok(min(call.expr(0)))),
    function("minIf", 2..=2, |call| Ok(min(only_if(call, call.expr(1))?))),
    function("max", 1..=1, |call| Ok(max(call.expr(0)))),
    function("maxIf", 2..=2, |call| Ok(max(only_if(call, call.expr(1))?))),
    function("stddev", 1..=1, |call| Ok(stddev(call.double(0)?))),
    function("variance", 1..=1, |call| Ok(var_sample(call.double(0)?))),
    function("first", 1..=2, |call| in_order(call, first_value_udaf(), skips_nulls(call)?)),
    function("last", 1..=2, |call| in_order(call, last_value_udaf(), skips_nulls(call)?)),
    function("collect", 1..=1, |call| in_order(call, array_agg_udaf(), true)),
];

fn only_if(call: &Call, value: Expr) -> Checked<Expr> {
    Ok(when(call.values[0].boolean()?, value).end()?)
}

fn skips_nulls(call: &Call) -> Checked<bool> {
    let Some(flag) = call.values.get(1) else { return Ok(false) };
    Ok(call.scope.constants.evaluate(&flag.boolean()?)? == ScalarValue::Boolean(Some(true)))
}

/// In the order of the latest `sort` step, if there was one.
fn in_order(call: &Call, aggregate: Arc<AggregateUDF>, skips_nulls: bool) -> Checked<Expr> {
    let ordered = aggregate.call(vec![call.expr(0)]).order_by(call.scope.stream.order.clone());
    let is_kept = skips_nulls && call.values[0].data_type != DataType::Null;
    Ok(if is_kept { ordered.filter(call.expr(0).is_not_null()) } else { ordered }.build()?)
}
