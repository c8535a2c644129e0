//! A number times an interval, and the length of an interval.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Int64Array, IntervalMonthDayNanoArray,
};
use datafusion::arrow::compute::{self, try_binary};
use datafusion::arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit,
    TimeUnit,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, binary_expr, cast, lit,
};

pub(crate) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub(super) const NANOSECONDS_PER_DAY: i64 = 86_400_000_000_000;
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
    let name = LENGTHS.map(|(own, _)| own).into_iter().chain([PRODUCT]).find(|own| *own == name)?;
    Some(function(name))
}

fn function(name: &'static str) -> ScalarUDF {
    OnIntervals { name, signature: Signature::variadic_any(Volatility::Immutable) }.into()
}

fn as_interval(interval: Expr) -> Expr {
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

/// Beside a time without a zone, a multiple of some days is one of as many times 24 hours. An index
/// can add those to a time of the other side.
pub(super) fn with_fixed_days(sum: &BinaryExpr, schema: &DFSchema) -> Option<Expr> {
    let Expr::ScalarFunction(call) = &*sum.right else { return None };
    let [Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(step)), _), factor] = &call.args[..]
    else {
        return None;
    };
    let is_local = matches!(sum.left.get_type(schema), Ok(DataType::Timestamp(_, None)));
    let tables = |expr: &Expr| {
        Vec::from_iter(expr.column_refs().into_iter().map(|own| own.relation.clone()))
    };
    let is_of_other_table = tables(factor).iter().any(|table| !tables(&sum.left).contains(table));
    let is_sum = matches!(sum.op, Operator::Plus | Operator::Minus) && is_product(&sum.right);
    (is_sum && is_local && is_of_other_table && step.months == 0 && step.days != 0).then_some(())?;
    let fixed = IntervalMonthDayNano::new(0, 0, nanoseconds(*step).try_into().ok()?);
    let multiple =
        call.func.call(vec![lit(ScalarValue::IntervalMonthDayNano(Some(fixed))), factor.clone()]);
    Some(binary_expr(Expr::clone(&sum.left), sum.op, multiple))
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

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match LENGTHS.iter().find(|(name, _)| *name == self.name) {
            Some((_, Some(unit))) => DataType::Duration(*unit),
            Some((_, None)) => DataType::Decimal128(38, 0),
            None => INTERVAL,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let spans = arguments[0].as_primitive::<IntervalMonthDayNanoType>();
        let too_long = || ArrowError::ComputeError("a multiple of an interval is too long".into());
        let result: ArrayRef = match (call.return_type(), arguments.get(1)) {
            (_, Some(factors)) => {
                let products: IntervalMonthDayNanoArray =
                    match factors.as_primitive_opt::<Int64Type>() {
                        Some(whole) => try_binary(spans, whole, |span, by| {
                            whole_multiple(span, by).ok_or_else(too_long)
                        })?,
                        None => {
                            let factors = factors.as_primitive::<Float64Type>();
                            try_binary(spans, factors, |span, by| {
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
                let lengths: Int64Array = spans.unary(|span| fitted(nanoseconds(span)));
                compute::cast(&lengths, duration)?
            }
            (decimal, None) => {
                let lengths: Decimal128Array = spans.unary(nanoseconds);
                Arc::new(lengths.with_data_type(decimal.clone()))
            }
        };
        match call.args.iter().all(|own| matches!(own, ColumnarValue::Scalar(_))) {
            true => ScalarValue::try_from_array(&result, 0).map(ColumnarValue::Scalar),
            false => Ok(ColumnarValue::Array(result)),
        }
    }
}
