//! Arithmetic, which `+` and `-` extend to strings, dates, times and arrays.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::functions::expr_fn::{abs, ceil, floor, nullif, power, round, sqrt};
use datafusion::functions_nested::expr_fn::{array_append, array_concat};
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, lit, try_cast};

use super::time::shift_days;
use super::{Call, Function, function, integer};
use crate::dataflow::fault::{Checked, fail};

/// `round`'s number for halves that go away from zero.
const HALF_UP: i64 = 5;

pub(super) const FUNCTIONS: &[Function] = &[
    function("add", 2..=2, add),
    function("minus", 2..=2, minus),
    function("multiply", 2..=2, |call| arithmetic(call, Operator::Multiply)),
    function("divide", 2..=2, |call| {
        Ok(call.double(0)? / nullif(call.double(1)? + lit(0.0), lit(0.0)))
    }),
    function("mod", 2..=2, |call| Ok(call.number(0)? % divisor(call)?)),
    function("pMod", 2..=2, |call| {
        Ok((call.number(0)? % divisor(call)? + abs(call.number(1)?)) % divisor(call)?)
    }),
    function("negate", 1..=1, |call| Ok(-call.number(0)?)),
    function("xor", 2..=2, xor),
    function("bitwiseXor", 2..=2, |call| arithmetic(call, Operator::BitwiseXor)),
    function("bitwiseAnd", 2..=2, |call| arithmetic(call, Operator::BitwiseAnd)),
    function("bitwiseOr", 2..=2, |call| arithmetic(call, Operator::BitwiseOr)),
    function("abs", 1..=1, |call| Ok(abs(call.number(0)?))),
    function("floor", 1..=1, |call| whole(call, floor)),
    function("ceil", 1..=1, |call| whole(call, ceil)),
    function("round", 1..=3, rounded),
    function("power", 2..=2, |call| Ok(power(call.double(0)?, call.double(1)?))),
    function("sqrt", 1..=1, |call| Ok(sqrt(call.double(0)?))),
];

fn arithmetic(call: &Call, operator: Operator) -> Checked<Expr> {
    let has = |test: fn(&DataType) -> bool| call.values.iter().any(|value| test(&value.data_type));
    // DataFusion would turn the float into a decimal.
    if has(DataType::is_floating) && has(DataType::is_decimal) {
        return Ok(binary_expr(call.double(0)?, operator, call.double(1)?));
    }
    Ok(binary_expr(call.number(0)?, operator, call.number(1)?))
}

fn divisor(call: &Call) -> Checked<Expr> {
    let divisor = call.scope.typed(call.number(1)?)?;
    Ok(nullif(divisor.expr, cast(lit(0), divisor.data_type)))
}

fn milliseconds(call: &Call, nth: usize) -> Checked<Expr> {
    Ok(cast(call.long(nth)?, DataType::Duration(TimeUnit::Millisecond)))
}

fn add(call: &Call) -> Checked<Expr> {
    Ok(match (&call.values[0].data_type, &call.values[1].data_type) {
        (DataType::List(_), DataType::List(_)) => array_concat(vec![call.expr(0), call.expr(1)]),
        (DataType::List(_), _) => array_append(call.expr(0), call.expr(1)),
        (one, other) if one.is_string() || other.is_string() => {
            binary_expr(call.text(0)?, Operator::StringConcat, call.text(1)?)
        }
        (DataType::Date32, _) => shift_days(call.expr(0), call.long(1)?),
        (_, DataType::Date32) => shift_days(call.expr(1), call.long(0)?),
        (DataType::Timestamp(..), _) => call.timestamp(0)? + milliseconds(call, 1)?,
        (_, DataType::Timestamp(..)) => call.timestamp(1)? + milliseconds(call, 0)?,
        _ => arithmetic(call, Operator::Plus)?,
    })
}

fn minus(call: &Call) -> Checked<Expr> {
    Ok(match (&call.values[0].data_type, &call.values[1].data_type) {
        (DataType::Date32, DataType::Date32) => integer(call.expr(0) - call.expr(1)),
        (one, other) if one.is_temporal() && other.is_temporal() => {
            cast(call.timestamp(0)? - call.timestamp(1)?, DataType::Int64)
        }
        (DataType::Date32, _) => shift_days(call.expr(0), -call.long(1)?),
        (DataType::Timestamp(..), _) => call.timestamp(0)? - milliseconds(call, 1)?,
        _ => arithmetic(call, Operator::Minus)?,
    })
}

fn xor(call: &Call) -> Checked<Expr> {
    match (call.values[0].boolean(), call.values[1].boolean()) {
        (Ok(left), Ok(right)) => Ok(left.not_eq(right)),
        _ => arithmetic(call, Operator::BitwiseXor),
    }
}

/// A float becomes a long, as in Spark.
fn whole(call: &Call, to_whole: fn(Expr) -> Expr) -> Checked<Expr> {
    Ok(match &call.values[0].data_type {
        number if number.is_integer() => call.expr(0),
        number if number.is_decimal() => cast(to_whole(call.expr(0)), DataType::Decimal128(38, 0)),
        _ => try_cast(to_whole(call.double(0)?), DataType::Int64),
    })
}

fn rounded(call: &Call) -> Checked<Expr> {
    if call.constant_long(2)?.is_some_and(|mode| mode != HALF_UP) {
        return fail(format!(
            "round() supports only mode {HALF_UP}, which takes halves away from zero"
        ));
    }
    let number = if call.values[0].data_type.is_decimal() { call.expr(0) } else { call.double(0)? };
    let scale = if call.has(1) { call.long(1)? } else { lit(0) };
    Ok(cast(round(vec![number, integer(scale)]), DataType::Float64))
}
