//! The functions that convert a value, and those that ask whether it could be.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::call::{Call, Function, function};
use crate::dataflow::fault::Checked;
use crate::dataflow::script::{TIMESTAMP, decimal};
use crate::dataflow::values::convert::convert;

pub(super) const FUNCTIONS: &[Function] = &[
    function("toString", 1..=3, |call| with_locale(call, &DataType::Utf8, 1)),
    function("toByte", 1..=3, |call| with_locale(call, &DataType::Int8, 1)),
    function("toShort", 1..=3, |call| with_locale(call, &DataType::Int16, 1)),
    function("toInteger", 1..=3, |call| with_locale(call, &DataType::Int32, 1)),
    function("toLong", 1..=3, |call| with_locale(call, &DataType::Int64, 1)),
    function("toFloat", 1..=3, |call| with_locale(call, &DataType::Float32, 1)),
    function("toDouble", 1..=3, |call| with_locale(call, &DataType::Float64, 1)),
    function("toDecimal", 1..=5, to_decimal),
    function("toBoolean", 1..=1, |call| convert(&call.values[0], &DataType::Boolean, None)),
    function("toBinary", 1..=1, |call| convert(&call.values[0], &DataType::Binary, None)),
    function("toDate", 1..=3, |call| with_locale(call, &DataType::Date32, 1)),
    function("toTimestamp", 1..=3, |call| {
        call.in_utc(2).and_then(|()| with_pattern(call, &TIMESTAMP, 1))
    }),
    function("isDate", 1..=3, |call| Ok(with_locale(call, &DataType::Date32, 1)?.is_not_null())),
    function("isFloat", 1..=3, |call| Ok(with_locale(call, &DataType::Float32, 1)?.is_not_null())),
    function("isDouble", 1..=3, |call| Ok(with_locale(call, &DataType::Float64, 1)?.is_not_null())),
    function("isByte", 1..=3, |call| is_whole(call, &DataType::Int8)),
    function("isShort", 1..=3, |call| is_whole(call, &DataType::Int16)),
    function("isInteger", 1..=3, |call| is_whole(call, &DataType::Int32)),
    function("isLong", 1..=3, |call| is_whole(call, &DataType::Int64)),
    function("isDecimal", 1..=1, |call| {
        Ok(convert(&call.values[0], &decimal(38, 10)?, None)?.is_not_null())
    }),
    function("isBoolean", 1..=1, |call| {
        Ok(convert(&call.values[0], &DataType::Boolean, None)?.is_not_null())
    }),
    function("isTimestamp", 1..=3, |call| {
        call.in_utc(2).and_then(|()| Ok(with_pattern(call, &TIMESTAMP, 1)?.is_not_null()))
    }),
];

fn with_pattern(call: &Call, to: &DataType, pattern: usize) -> Checked<Expr> {
    convert(&call.values[0], to, call.constant_text(pattern)?.as_deref())
}

fn with_locale(call: &Call, to: &DataType, pattern: usize) -> Checked<Expr> {
    call.in_english(pattern + 1).and_then(|()| with_pattern(call, to, pattern))
}

/// A number that would wrap does not count.
fn is_whole(call: &Call, to: &DataType) -> Checked<Expr> {
    let converted = with_locale(call, to, 1)?;
    Ok(if call.values[0].data_type.is_integer() {
        converted.eq(call.expr(0)).is_true()
    } else {
        converted.is_not_null()
    })
}

fn to_decimal(call: &Call) -> Checked<Expr> {
    let precision = call.constant_long(1)?.unwrap_or(10);
    with_locale(call, &decimal(precision, call.constant_long(2)?.unwrap_or(precision.min(2)))?, 3)
}
