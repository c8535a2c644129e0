//! Converts numeric and temporal keys to `f64`, for the indexes that do arithmetic on them.
//!
//! The conversion may round, so its users must allow for that. `unit` relates types that count in
//! different units, and [`integer_range`] says where the original arithmetic would wrap.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
};
use datafusion::common::Result;

use super::normalized_keys::value_type;

/// The magnitude that stands for an interval with days or months. DataFusion orders such an
/// interval beyond all that have neither.
pub(crate) const CALENDAR_INTERVAL: f64 = 1e200;

/// What one stored unit of a type is worth: times count in nanoseconds, dates in days.
/// `None` if its values are not numbers.
pub(crate) fn unit(data_type: &DataType) -> Option<f64> {
    match value_type(data_type) {
        DataType::Timestamp(unit, _) | DataType::Duration(unit) => Some(match unit {
            TimeUnit::Second => 1e9,
            TimeUnit::Millisecond => 1e6,
            TimeUnit::Microsecond => 1e3,
            TimeUnit::Nanosecond => 1.0,
        }),
        DataType::Date64 => Some(1.0 / 86_400_000.0),
        DataType::Date32 | DataType::Interval(IntervalUnit::MonthDayNano) => Some(1.0),
        DataType::Float16 => None,
        other => other.is_numeric().then_some(1.0),
    }
}

/// The values in the units that their type stores. The number for a NULL is arbitrary.
pub(crate) fn as_floats(array: &ArrayRef) -> Result<Vec<f64>> {
    let plain = cast(array, value_type(array.data_type()))?;
    if let Some(intervals) = plain.as_primitive_opt::<IntervalMonthDayNanoType>() {
        let numbers =
            intervals.values().iter().map(|interval| match (interval.months, interval.days) {
                (0, 0) => interval.nanoseconds as f64,
                (0, calendar) | (calendar, _) => CALENDAR_INTERVAL.copysign(calendar.into()),
            });
        return Ok(numbers.collect());
    }
    let number =
        if plain.data_type().is_temporal() { cast(&plain, &DataType::Int64)? } else { plain };
    if let Some(longs) = number.as_primitive_opt::<Int64Type>() {
        return Ok(longs.values().iter().map(|&long| long as f64).collect());
    }
    Ok(cast(&number, &DataType::Float64)?.as_primitive::<Float64Type>().values().to_vec())
}

/// The stored values that arithmetic in this type reaches before it wraps.
pub(crate) fn integer_range(data_type: &DataType) -> (f64, f64) {
    let bits = 8 * data_type.primitive_width().unwrap_or(8).min(8) as i32;
    if data_type.is_unsigned_integer() {
        (0.0, 2f64.powi(bits) - 1.0)
    } else if data_type.is_integer() || data_type.is_temporal() {
        (-(2f64.powi(bits - 1)), 2f64.powi(bits - 1) - 1.0)
    } else {
        (f64::NEG_INFINITY, f64::INFINITY)
    }
}
