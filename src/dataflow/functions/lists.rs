//! Arrays and maps.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_nested::expr_fn::*;
use datafusion::functions_nested::map::map_udf;
use datafusion::logical_expr::{Expr, lit, when};

use super::call::{Call, Function, MANY, function};
use super::logic::unified;
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::values::custom::integer;

pub(super) const FUNCTIONS: &[Function] = &[
    function("size", 1..=1, |call| match call.values[0].data_type {
        DataType::Map(..) => Ok(integer(cardinality(call.expr(0)))),
        _ => length(array(call, 0)?),
    }),
    function("slice", 2..=3, slice),
    function("distinct", 1..=1, |call| Ok(array_distinct(array(call, 0)?))),
    function("flatten", 1..=1, |call| Ok(flatten(array(call, 0)?))),
    function("union", 2..=2, |call| Ok(array_union(array(call, 0)?, array(call, 1)?))),
    function("intersect", 2..=2, |call| Ok(array_intersect(array(call, 0)?, array(call, 1)?))),
    function("except", 2..=2, |call| Ok(array_except(array(call, 0)?, array(call, 1)?))),
    function("unfold", 1..=1, |call| call.scope.unfolded(array(call, 0)?, true)),
    function("keyValues", 2..=2, |call| Ok(map_udf().call(vec![array(call, 0)?, array(call, 1)?]))),
    function("associate", 2..=MANY, associate),
];

fn array(call: &Call, nth: usize) -> Checked<Expr> {
    call.values[nth].item().map(|_| call.expr(nth))
}

fn length(array: Expr) -> Checked<Expr> {
    Ok(integer(when(array_empty(array.clone()), lit(0u64)).otherwise(array_length(array))?))
}

/// A negative start counts from the end.
fn slice(call: &Call) -> Checked<Expr> {
    let (size, start) = (length(array(call, 0)?)?, call.long(1)?);
    let start = when(start.clone().lt(lit(0i64)), size.clone() + start.clone() + lit(1i64))
        .otherwise(start)?;
    let end =
        if call.has(2) { start.clone() + call.long(2)? - lit(1i64) } else { size + lit(0i64) };
    let end = when(start.clone().lt(lit(1i64)).or(end.clone().lt(lit(0i64))), lit(0i64))
        .otherwise(end)?;
    Ok(array_slice(call.expr(0), start, end, None))
}

/// Keys and values in turn.
fn associate(call: &Call) -> Checked<Expr> {
    if call.values.len() % 2 == 1 {
        return fail("associate() takes a value for each key");
    }
    let every_other =
        |first: usize| unified(call.values[first..].iter().step_by(2)).map(make_array);
    Ok(map_udf().call(vec![every_other(0)?, every_other(1)?]))
}
