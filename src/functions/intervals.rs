//! A number times an interval, the length of an interval, and sums that an index can read.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Int64Array, IntervalMonthDayNanoArray,
};
use datafusion::arrow::compute::kernels::numeric::mul;
use datafusion::arrow::compute::{self, try_binary};
use datafusion::arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit,
    TimeUnit,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, binary_expr, cast, lit,
};

use crate::kernels;

pub(crate) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub(super) const TIME_OF_DAY: DataType = DataType::Time64(TimeUnit::Nanosecond);
const NANOSECONDS: DataType = DataType::Duration(TimeUnit::Nanosecond);
const NANOSECONDS_PER_DAY: i64 = 86_400_000_000_000;
/// As in PostgreSQL and DuckDB.
const DAYS_PER_MONTH: i32 = 30;
const PRODUCT: &str = "__interval_times";
/// The length as a decimal of nanoseconds, and as a duration in each of two units.
const LENGTHS: [(&str, Option<TimeUnit>); 3] = [
    ("__length", None),
    ("__length_ns", Some(TimeUnit::Nanosecond)),
    ("__length_us", Some(TimeUnit::Microsecond)),
];

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnIntervals {
    name: &'static str,
    signature: Signature,
}

/// The function of this name, if it is one of these.
#[cfg(feature = "ballista")]
pub(crate) fn named(name: &str) -> Option<ScalarUDF> {
    let own = LENGTHS.map(|(own, _)| own).into_iter().chain([PRODUCT]).find(|own| *own == name);
    own.map(function).or_else(|| super::calendar::named(name))
}

fn function(name: &'static str) -> ScalarUDF {
    OnIntervals { name, signature: Signature::variadic_any(Volatility::Immutable) }.into()
}

pub(crate) fn as_interval(interval: Expr) -> Expr {
    match interval {
        Expr::Literal(ScalarValue::IntervalMonthDayNano(_), _) => interval,
        other => cast(other, INTERVAL),
    }
}

pub(crate) fn product(factor: Expr, of_factor: &DataType, interval: Expr) -> Expr {
    let exact = if of_factor.is_integer() { DataType::Int64 } else { DataType::Float64 };
    function(PRODUCT).call(vec![as_interval(interval), cast(factor, exact)])
}

pub(super) fn is_product(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == PRODUCT)
}

/// Whether it is a constant interval without hours.
pub(super) fn is_whole_days(length: &Expr) -> bool {
    matches!(length, Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(span)), _) if span.nanoseconds == 0)
}

/// Whether it is a multiple of an interval that may have hours, which a sum with a date would lose.
pub(crate) fn is_product_with_hours(expr: &Expr) -> bool {
    let (true, Expr::ScalarFunction(call)) = (is_product(expr), expr) else { return false };
    !matches!(&call.args[..], [step, Expr::Cast(factor)] if is_whole_days(step) && factor.field.data_type().is_integer())
}

/// A duration in nanoseconds or microseconds, which saturates, or without a unit an exact decimal.
pub(crate) fn length(interval: Expr, unit: Option<TimeUnit>) -> Expr {
    let name = LENGTHS.iter().find(|(_, own)| *own == unit).map_or(LENGTHS[0].0, |(name, _)| name);
    function(name).call(vec![as_interval(interval)])
}

/// The interval of which it is a multiple, or that it is, if that is a constant.
pub(crate) fn constant_step(length: &Expr) -> Option<IntervalMonthDayNano> {
    match length {
        Expr::Literal(ScalarValue::IntervalMonthDayNano(step), _) => *step,
        Expr::ScalarFunction(call) if is_product(length) => constant_step(&call.args[0]),
        _ => None,
    }
}

/// Whether a join may have the length on one side and the time on the other.
pub(crate) fn may_span_sides(time: &Expr, length: &Expr) -> bool {
    let of_time = time.column_refs();
    let is_beside = |column: &Column| {
        column.relation.is_some() && of_time.iter().any(|own| own.relation == column.relation)
    };
    length.contains_outer() || !length.column_refs().into_iter().all(is_beside)
}

pub(super) fn is_time_of_day(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Time32(_) | DataType::Time64(_))
}

pub(super) fn nanoseconds_of_day(time: Expr) -> Expr {
    cast(cast(time, TIME_OF_DAY), DataType::Int64)
}

/// The duration, and its type, of an interval that is only a cast of one.
pub(crate) fn duration_in(interval: &Expr) -> Option<(&Expr, &DataType)> {
    let Expr::Cast(outer) = interval else { return None };
    let Expr::Cast(inner) = &*outer.expr else { return None };
    let own = inner.field.data_type();
    (*outer.field.data_type() == INTERVAL && *own == NANOSECONDS).then_some((&outer.expr, own))
}

/// The same sum or difference, of numbers that an index can read.
pub(super) fn for_an_index(sum: &BinaryExpr, schema: &DFSchema) -> Option<Expr> {
    let BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right } = sum else {
        return None;
    };
    if is_product(right) {
        let length = fixed_length(left, &left.get_type(schema).ok()?, right)?;
        return Some(binary_expr(Expr::clone(left), *op, length));
    }
    let is_of_day = |own: &Expr| own.get_type(schema).is_ok_and(|own| is_time_of_day(&own));
    (*op == Operator::Minus && is_of_day(right) && is_of_day(left)).then(|| {
        let [end, start] = [left, right].map(|own| nanoseconds_of_day(Expr::clone(own)));
        cast(cast(end - start, NANOSECONDS), INTERVAL)
    })
}

/// A multiple as elapsed time, if that is what it adds to this time: without a zone, a day has 24
/// hours. An index can add such a length to a time of the other side.
pub(super) fn fixed_length(time: &Expr, of_time: &DataType, multiple: &Expr) -> Option<Expr> {
    let (Expr::ScalarFunction(call), DataType::Timestamp(unit, zone)) = (multiple, of_time) else {
        return None;
    };
    let [Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(step)), _), factor] = &call.args[..]
    else {
        return None;
    };
    (step.months == 0 && (step.days == 0 || zone.is_none())).then_some(())?;
    let (length, per_unit) = (i64::try_from(nanoseconds(*step)).ok()?, kernels::unit(of_time)?);
    let is_whole = matches!(factor, Expr::Cast(own) if own.field.data_type().is_integer());
    // Nanoseconds reach only 292 years, so the time's own unit is better, and so are days.
    let fixed = if *unit != TimeUnit::Nanosecond && is_whole && length % per_unit as i64 == 0 {
        ScalarValue::from(length / per_unit as i64).cast_to(&DataType::Duration(*unit)).ok()?
    } else if step.days != 0 && may_span_sides(time, factor) {
        ScalarValue::new_interval_mdn(0, 0, length)
    } else {
        return None;
    };
    Some(call.func.call(vec![lit(fixed), factor.clone()]))
}

pub(crate) fn nanoseconds(span: IntervalMonthDayNano) -> i128 {
    let days = i128::from(span.months) * i128::from(DAYS_PER_MONTH) + i128::from(span.days);
    days * i128::from(NANOSECONDS_PER_DAY) + i128::from(span.nanoseconds)
}

fn whole_multiple(span: IntervalMonthDayNano, factor: i64) -> Option<IntervalMonthDayNano> {
    let times = |part: i32| i32::try_from(i64::from(part).checked_mul(factor)?).ok();
    Some(IntervalMonthDayNano::new(
        times(span.months)?,
        times(span.days)?,
        span.nanoseconds.checked_mul(factor)?,
    ))
}

/// A fraction of a month goes to the days, and one of a day to the time, as in PostgreSQL.
fn multiple(span: IntervalMonthDayNano, factor: f64) -> Option<IntervalMonthDayNano> {
    let months = f64::from(span.months) * factor;
    let days = f64::from(span.days) * factor + months.fract() * f64::from(DAYS_PER_MONTH);
    // The rounding of a float would otherwise show in the last digits of a fraction of a day.
    let of_day = (days.fract() * NANOSECONDS_PER_DAY as f64 / 1e3).round() * 1e3;
    let time = (span.nanoseconds as f64 * factor + of_day).round();
    let fits = months.abs().max(days.abs()) < i32::MAX.into() && time.abs() < i64::MAX as f64;
    fits.then(|| IntervalMonthDayNano::new(months as i32, days as i32, time as i64))
}

impl ScalarUDFImpl for OnIntervals {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match LENGTHS.iter().find(|(name, _)| *name == self.name) {
            Some((_, Some(unit))) => DataType::Duration(*unit),
            Some((_, None)) => DataType::Decimal128(38, 0),
            None => arguments.first().cloned().unwrap_or(INTERVAL),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let spans = || arguments[0].as_primitive::<IntervalMonthDayNanoType>();
        let too_long = || ArrowError::ComputeError("a multiple of an interval is too long".into());
        let result: ArrayRef = match (call.return_type(), arguments.get(1)) {
            (duration @ DataType::Duration(_), Some(factors)) => {
                let steps = compute::cast(&arguments[0], &DataType::Int64)?;
                compute::cast(&mul(&steps, factors).map_err(|_| too_long())?, duration)?
            }
            (_, Some(factors)) => {
                let products: IntervalMonthDayNanoArray =
                    match factors.as_primitive_opt::<Int64Type>() {
                        Some(whole) => try_binary(spans(), whole, |span, by| {
                            whole_multiple(span, by).ok_or_else(too_long)
                        })?,
                        None => {
                            let factors = factors.as_primitive::<Float64Type>();
                            try_binary(spans(), factors, |span, by| {
                                multiple(span, by).ok_or_else(too_long)
                            })?
                        }
                    };
                Arc::new(products)
            }
            (duration @ DataType::Duration(unit), None) => {
                let per_unit = if *unit == TimeUnit::Nanosecond { 1 } else { 1000 };
                let fitted = |length: i128| {
                    (length / per_unit).clamp(i64::MIN.into(), i64::MAX.into()) as i64
                };
                let lengths: Int64Array = spans().unary(|span| fitted(nanoseconds(span)));
                compute::cast(&lengths, duration)?
            }
            (decimal, None) => {
                let lengths: Decimal128Array = spans().unary(nanoseconds);
                Arc::new(lengths.with_data_type(decimal.clone()))
            }
        };
        match call.args.iter().all(|own| matches!(own, ColumnarValue::Scalar(_))) {
            true => ScalarValue::try_from_array(&result, 0).map(ColumnarValue::Scalar),
            false => Ok(ColumnarValue::Array(result)),
        }
    }
}
