//! Adds an interval to a time with a zone, where Arrow's sum fails if a change of the clocks skips
//! or repeats the result.
//!
//! As in Arrow, the months are added first, then the days, and then the rest as elapsed time.

use std::sync::Arc;

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array};
use datafusion::arrow::compute::{cast, try_binary};
use datafusion::arrow::datatypes::{
    DataType, Field, FieldRef, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    TimestampSecondType,
};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::temporal_conversions::as_datetime_with_timezone;
use datafusion::common::{Result, internal_err};
use datafusion::functions::utils::make_scalar_function;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

const SUM: &str = "__calendar_sum";
const HAS_DAYS: &str = "__has_days";
const SECONDS_PER_DAY: i64 = 86_400;

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnCalendar {
    name: &'static str,
    signature: Signature,
}

/// The function of this name, if it is one of these.
#[cfg(feature = "ballista")]
pub(super) fn named(name: &str) -> Option<ScalarUDF> {
    [SUM, HAS_DAYS].into_iter().find(|own| *own == name).map(function)
}

fn function(name: &'static str) -> ScalarUDF {
    OnCalendar { name, signature: Signature::variadic_any(Volatility::Immutable) }.into()
}

/// The interval must be one of months, days and nanoseconds.
pub(crate) fn sum(time: Expr, interval: Expr) -> Expr {
    function(SUM).call(vec![time, interval])
}

/// The time and the interval, if it is such a sum.
pub(crate) fn summands(expr: &Expr) -> Option<(&Expr, &Expr)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let [time, interval] = &call.args[..] else { return None };
    (call.name() == SUM).then_some((time, interval))
}

/// Whether such an interval has days or months.
pub(crate) fn has_days(interval: Expr) -> Expr {
    function(HAS_DAYS).call(vec![interval])
}

/// All times here are seconds since 1970, and a local one counts as if it were in UTC.
struct Clock {
    zone: Tz,
    utc: Tz,
}

impl Clock {
    fn offset_at(&self, instant: i64) -> Option<i64> {
        let time = as_datetime_with_timezone::<TimestampSecondType>(instant, self.zone)?;
        Some(time.fixed_offset().offset().local_minus_utc().into())
    }

    fn shows(&self, local: i64, offset: i64) -> bool {
        self.offset_at(local - offset) == Some(offset)
    }

    /// Where there is a choice, this is the later instant.
    fn instant_of(&self, local: i64) -> Option<i64> {
        let before = self.offset_at(local - SECONDS_PER_DAY)?;
        let near = [before, self.offset_at(local)?, self.offset_at(local + SECONDS_PER_DAY)?];
        let shown = near.into_iter().filter(|offset| self.shows(local, *offset));
        Some(local - shown.min().unwrap_or(before))
    }

    fn later(&self, mut instant: i64, span: IntervalMonthDayNano) -> Option<i64> {
        if span.months != 0 {
            let local = instant.checked_add(self.offset_at(instant)?)?;
            let local = TimestampSecondType::add_year_months(local, span.months, self.utc)?;
            instant = self.instant_of(local)?;
        }
        if span.days == 0 {
            return Some(instant);
        }
        // As in DuckDB, days keep the offset if they can, so a repeated time is the nearer one.
        let offset = self.offset_at(instant)?;
        let local = instant + offset + i64::from(span.days) * SECONDS_PER_DAY;
        if self.shows(local, offset) { Some(local - offset) } else { self.instant_of(local) }
    }
}

fn evaluate(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let spans = arguments.last().and_then(|own| own.as_primitive_opt::<IntervalMonthDayNanoType>());
    let Some(spans) = spans else { return internal_err!("an interval is expected") };
    let times = &arguments[0];
    let (DataType::Timestamp(_, Some(zone)), Some(unit)) =
        (times.data_type(), crate::kernels::unit(times.data_type()))
    else {
        return Ok(Arc::new(BooleanArray::from_unary(spans, |own| own.months | own.days != 0)));
    };
    let clock = Clock { zone: zone.parse()?, utc: "+00:00".parse()? };
    let (unit, per_second) = (unit as i64, (1e9 / unit) as i64);
    let later = |time: i64, span: IntervalMonthDayNano| {
        let start = time.div_euclid(per_second);
        let days = i128::from(clock.later(start, span)? - start) * i128::from(per_second);
        i64::try_from(i128::from(time) + days + i128::from(span.nanoseconds.div_euclid(unit))).ok()
    };
    let too_far = || ArrowError::ComputeError("Timestamp out of range".into());
    let counts = cast(times, &DataType::Int64)?;
    let sums: Int64Array = try_binary(counts.as_primitive::<Int64Type>(), spans, |time, span| {
        later(time, span).ok_or_else(too_far)
    })?;
    // A cast keeps the numbers, since it takes them as UTC.
    Ok(cast(&sums, times.data_type())?)
}

impl ScalarUDFImpl for OnCalendar {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(if let [time, _] = arguments { time.clone() } else { DataType::Boolean })
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let types = Vec::from_iter(call.arg_fields.iter().map(|own| own.data_type().clone()));
        let is_nullable = call.arg_fields.iter().any(|own| own.is_nullable());
        Ok(Arc::new(Field::new(self.name, self.return_type(&types)?, is_nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        make_scalar_function(evaluate, vec![])(&call.args)
    }
}
