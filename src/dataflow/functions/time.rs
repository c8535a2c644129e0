//! Dates and times. Timestamps have no zone, and stand for UTC.

use std::sync::Arc;

use chrono::{Datelike, Months, NaiveDate};
use datafusion::arrow::array::{AsArray, Date32Array};
use datafusion::arrow::datatypes::{DataType, Date32Type, Int64Type};
use datafusion::functions::expr_fn::{date_part, now};
use datafusion::logical_expr::{Expr, cast, lit, try_cast};

use super::{Call, Function, custom, function, integer};
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::script::TIMESTAMP;

const SECOND: i64 = 1000;
const DAY: i64 = 86_400 * SECOND;

pub(super) const FUNCTIONS: &[Function] = &[
    function("currentDate", 0..=1, |call| {
        in_utc(call, 0).map(|()| cast(cast(now(), TIMESTAMP), DataType::Date32))
    }),
    function("currentTimestamp", 0..=0, |_| Ok(cast(now(), TIMESTAMP))),
    function("currentUTC", 0..=1, |call| in_utc(call, 0).map(|()| cast(now(), TIMESTAMP))),
    function("year", 1..=1, |call| part(call, "year")),
    function("month", 1..=1, |call| part(call, "month")),
    function("dayOfMonth", 1..=1, |call| part(call, "day")),
    function("dayOfWeek", 1..=1, |call| Ok(part(call, "dow")? + lit(1))),
    function("dayOfYear", 1..=1, |call| part(call, "doy")),
    function("weekOfYear", 1..=1, |call| part(call, "week")),
    function("hour", 1..=1, |call| part(call, "hour")),
    function("minute", 1..=1, |call| part(call, "minute")),
    function("second", 1..=1, |call| part(call, "second")),
    function("lastDayOfMonth", 1..=1, last_day_of_month),
    function("addDays", 2..=2, |call| on_date(call, |date| Ok(shift_days(date, call.long(1)?)))),
    function("subDays", 2..=2, |call| on_date(call, |date| Ok(shift_days(date, -call.long(1)?)))),
    function("addMonths", 2..=2, |call| {
        on_date(call, |date| Ok(shift_months(date, call.long(1)?)))
    }),
    function("subMonths", 2..=2, |call| {
        on_date(call, |date| Ok(shift_months(date, -call.long(1)?)))
    }),
    function("weeks", 1..=1, |call| Ok(call.long(0)? * lit(7 * DAY))),
    function("days", 1..=1, |call| Ok(call.long(0)? * lit(DAY))),
    function("hours", 1..=1, |call| Ok(call.long(0)? * lit(3600 * SECOND))),
    function("minutes", 1..=1, |call| Ok(call.long(0)? * lit(60 * SECOND))),
    function("seconds", 1..=1, |call| Ok(call.long(0)? * lit(SECOND))),
];

/// Refuses an argument that names another time zone.
pub(super) fn in_utc(call: &Call, nth: usize) -> Checked<()> {
    match call.constant_text(nth)? {
        Some(zone) if !["UTC", "GMT", "Z"].contains(&zone.as_str()) => {
            fail(format!("the time zone '{zone}' is not supported; times are in UTC"))
        }
        _ => Ok(()),
    }
}

fn part(call: &Call, unit: &str) -> Checked<Expr> {
    Ok(integer(date_part(lit(unit), call.timestamp(0)?)))
}

pub(super) fn shift_days(date: Expr, days: Expr) -> Expr {
    cast(try_cast(cast(integer(date), DataType::Int64) + days, DataType::Int32), DataType::Date32)
}

/// Changes the date of the first argument. A timestamp keeps its time of day.
fn on_date(call: &Call, change: impl Fn(Expr) -> Checked<Expr>) -> Checked<Expr> {
    let changed = change(call.date(0)?)?;
    if !matches!(call.values[0].data_type, DataType::Timestamp(..)) {
        return Ok(changed);
    }
    Ok(cast(changed, TIMESTAMP) + (call.timestamp(0)? - cast(call.date(0)?, TIMESTAMP)))
}

fn with_months(
    name: &str,
    date: Expr,
    months: Expr,
    change: fn(NaiveDate, i64) -> Option<NaiveDate>,
) -> Expr {
    custom(
        name,
        vec![(date, DataType::Date32), (months, DataType::Int64)],
        DataType::Date32,
        move |arrays| {
            let rows = arrays[0]
                .as_primitive::<Date32Type>()
                .iter()
                .zip(arrays[1].as_primitive::<Int64Type>());
            let changed = rows.map(|(days, months)| {
                Some(change(NaiveDate::from_epoch_days(days?)?, months?)?.to_epoch_days())
            });
            Ok(Arc::new(changed.collect::<Date32Array>()))
        },
    )
}

fn shift_months(date: Expr, months: Expr) -> Expr {
    with_months("addMonths", date, months, |date, months| {
        let distance = Months::new(months.unsigned_abs().try_into().ok()?);
        if months < 0 {
            date.checked_sub_months(distance)
        } else {
            date.checked_add_months(distance)
        }
    })
}

fn last_day_of_month(call: &Call) -> Checked<Expr> {
    Ok(with_months("lastDayOfMonth", call.date(0)?, lit(0), |date, _| {
        date.with_day(date.num_days_in_month().into())
    }))
}
