//! Conversions between types. A value that cannot be converted becomes null.

use std::sync::Arc;

use chrono::DateTime;
use datafusion::arrow::array::{AsArray, BooleanArray, StringArray, TimestampMillisecondArray};
use datafusion::arrow::compute::can_cast_types;
use datafusion::arrow::datatypes::{DataType, Float64Type, TimestampMillisecondType};
use datafusion::functions::expr_fn::{btrim, nullif};
use datafusion::logical_expr::{Expr, cast, lit, try_cast};

use super::date_patterns::DatePattern;
use super::number_patterns::NumberPattern;
use super::time::in_utc;
use super::{Call, Function, custom, function};
use crate::dataflow::expression::Value;
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::script::{TIMESTAMP, decimal, type_name};

/// Holds any long with room for a fraction, which the cast to an integer then cuts off.
const BEFORE_INTEGER: DataType = DataType::Decimal128(38, 18);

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
    function("toDate", 1..=2, |call| with_pattern(call, &DataType::Date32, 1)),
    function("toTimestamp", 1..=3, |call| {
        in_utc(call, 2).and_then(|()| with_pattern(call, &TIMESTAMP, 1))
    }),
];

fn with_pattern(call: &Call, to: &DataType, pattern: usize) -> Checked<Expr> {
    convert(&call.values[0], to, call.constant_text(pattern)?.as_deref())
}

fn with_locale(call: &Call, to: &DataType, pattern: usize) -> Checked<Expr> {
    match call.constant_text(pattern + 1)? {
        Some(locale) if !locale.starts_with("en") => {
            fail(format!("the locale '{locale}' is not supported"))
        }
        _ => with_pattern(call, to, pattern),
    }
}

fn to_decimal(call: &Call) -> Checked<Expr> {
    let precision = call.constant_long(1)?.unwrap_or(10);
    with_locale(call, &decimal(precision, call.constant_long(2)?.unwrap_or(precision.min(2)))?, 3)
}

/// `pattern` is a Java pattern for the text that is read or written.
pub(in crate::dataflow) fn convert(
    value: &Value,
    to: &DataType,
    pattern: Option<&str>,
) -> Checked<Expr> {
    let (expr, from) = (value.expr.clone(), &value.data_type);
    let is_time = |data_type: &DataType| {
        matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
    };
    Ok(match to {
        _ if from == to || *to == DataType::Null || from.is_string() && to.is_string() => expr,
        _ if *from == DataType::Null => cast(expr, to.clone()),
        _ if to.is_string() && is_time(from) => {
            let default = if matches!(from, DataType::Timestamp(..)) {
                "yyyy-MM-dd HH:mm:ss"
            } else {
                "yyyy-MM-dd"
            };
            time_to_text(expr, DatePattern::new(pattern.or(Some(default)))?)
        }
        _ if to.is_string()
            && from.is_numeric()
            && let Some(pattern) = pattern =>
        {
            number_to_text(expr, NumberPattern::new(pattern)?)
        }
        _ if from.is_string() && is_time(to) => {
            cast(text_to_time(expr, DatePattern::new(pattern)?), to.clone())
        }
        _ if from.is_string() && to.is_numeric() => {
            let plain = match pattern {
                Some(pattern) => without_decoration(expr, NumberPattern::new(pattern)?),
                None => btrim(vec![expr]),
            };
            // Arrow reads an empty string as the decimal zero.
            let plain = nullif(plain, lit(""));
            try_cast(
                if to.is_integer() { try_cast(plain, BEFORE_INTEGER) } else { plain },
                to.clone(),
            )
        }
        DataType::Boolean if from.is_string() => text_to_boolean(expr),
        // A number with a date pattern, as in toDate(20240131, 'yyyyMMdd'), is read as text.
        _ if from.is_integer() && is_time(to) && (pattern.is_some() || *to != TIMESTAMP) => {
            convert(
                &Value { expr: cast(expr, DataType::Utf8), data_type: DataType::Utf8 },
                to,
                pattern,
            )?
        }
        _ if from.is_numeric() && *to == TIMESTAMP => {
            cast(try_cast(expr, DataType::Int64), TIMESTAMP)
        }
        DataType::Int64 | DataType::Float64 if from.is_signed_integer() => cast(expr, to.clone()),
        _ if can_cast_types(from, to) => try_cast(expr, to.clone()),
        _ => return fail(format!("{} cannot be converted to {}", type_name(from), type_name(to))),
    })
}

fn text_to_time(text: Expr, pattern: DatePattern) -> Expr {
    custom("toTimestamp", vec![(text, DataType::Utf8)], TIMESTAMP, move |arrays| {
        let times = arrays[0]
            .as_string::<i32>()
            .iter()
            .map(|text| Some(pattern.parse(text?)?.and_utc().timestamp_millis()));
        Ok(Arc::new(times.collect::<TimestampMillisecondArray>()))
    })
}

fn time_to_text(time: Expr, pattern: DatePattern) -> Expr {
    custom("toString", vec![(time, TIMESTAMP)], DataType::Utf8, move |arrays| {
        let times = arrays[0].as_primitive::<TimestampMillisecondType>().iter();
        let texts = times
            .map(|time| Some(pattern.format(DateTime::from_timestamp_millis(time?)?.naive_utc())));
        Ok(Arc::new(texts.collect::<StringArray>()))
    })
}

fn number_to_text(number: Expr, pattern: NumberPattern) -> Expr {
    custom("toString", vec![(number, DataType::Float64)], DataType::Utf8, move |arrays| {
        let texts = arrays[0]
            .as_primitive::<Float64Type>()
            .iter()
            .map(|number| Some(pattern.format(number?)));
        Ok(Arc::new(texts.collect::<StringArray>()))
    })
}

fn without_decoration(text: Expr, pattern: NumberPattern) -> Expr {
    custom("plainNumber", vec![(text, DataType::Utf8)], DataType::Utf8, move |arrays| {
        Ok(Arc::new(
            arrays[0]
                .as_string::<i32>()
                .iter()
                .map(|text| Some(pattern.plain(text?)))
                .collect::<StringArray>(),
        ))
    })
}

fn text_to_boolean(text: Expr) -> Expr {
    custom("toBoolean", vec![(text, DataType::Utf8)], DataType::Boolean, |arrays| {
        let flags = arrays[0].as_string::<i32>().iter().map(|text| {
            match text?.trim().to_ascii_lowercase().as_str() {
                "t" | "true" | "y" | "yes" | "1" => Some(true),
                "f" | "false" | "n" | "no" | "0" => Some(false),
                _ => None,
            }
        });
        Ok(Arc::new(flags.collect::<BooleanArray>()))
    })
}
