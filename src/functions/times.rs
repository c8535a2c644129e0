//! Differences, sums and parts of dates and times, as other engines spell them.
//!
//! A difference is always `f(end) - f(start)`, perhaps divided by a constant. So in a join's
//! condition it is a band on the two keys `f`, whatever calendar arithmetic those take.

use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::{greatest, least};
use datafusion::functions::datetime::expr_fn::{date_part, now, to_local_time};
use datafusion::logical_expr::{Expr, cast, lit, when};

use super::intervals::{
    TIME_OF_DAY, duration_in, fixed_length, is_time_of_day, is_whole_days, length,
    nanoseconds_of_day, product,
};
use super::macros::{Macro, Typed};
use crate::kernels::value_type;

pub(crate) const OVERLAPS: &str = "__overlaps";
const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;
/// More than any month has, so that a month's number and the time within it make one number.
const MONTH_SLOT: i64 = 32 * MICROSECONDS_PER_DAY;
const MICROSECOND: TimeUnit = TimeUnit::Microsecond;

#[derive(Clone, Copy)]
pub(super) enum Unit {
    Months(i64),
    Days(i64),
    Microseconds(i64),
}

impl Unit {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        Some(match name.strip_suffix('s').filter(|singular| singular.len() > 2).unwrap_or(&name) {
            "century" | "centurie" => Self::Months(1200),
            "decade" => Self::Months(120),
            "year" | "yy" | "yyyy" => Self::Months(12),
            "quarter" | "qq" => Self::Months(3),
            "month" | "mm" | "mon" => Self::Months(1),
            "week" | "wk" | "ww" => Self::Days(7),
            "day" | "dd" | "d" => Self::Days(1),
            "hour" | "hh" | "h" => Self::Microseconds(3_600_000_000),
            "minute" | "mi" | "min" | "n" => Self::Microseconds(60_000_000),
            "second" | "ss" | "sec" | "s" => Self::Microseconds(1_000_000),
            "millisecond" | "ms" => Self::Microseconds(1000),
            "microsecond" | "mcs" | "us" => Self::Microseconds(1),
            _ => return None,
        })
    }

    fn of((name, _): &Typed) -> Option<Self> {
        let Expr::Literal(name, _) = name else { return None };
        Self::named(name.try_as_str()??)
    }
}

/// A date or a timestamp.
#[derive(Clone)]
struct Time(Expr, DataType);

fn long(expr: Expr) -> Expr {
    cast(expr, DataType::Int64)
}

/// Rounds down, where `/` rounds towards zero.
fn floor_divided(value: Expr, divisor: i64) -> Expr {
    if divisor == 1 {
        return value;
    }
    (value.clone() - (value % lit(divisor) + lit(divisor)) % lit(divisor)) / lit(divisor)
}

fn divided(value: Expr, divisor: i64) -> Expr {
    if divisor == 1 { value } else { value / lit(divisor) }
}

/// Text is read as one too.
fn time_of_day((time, own): &Typed) -> Option<Expr> {
    (is_time_of_day(own) || own.is_string() || own.is_null())
        .then(|| cast(time.clone(), TIME_OF_DAY))
}

impl Time {
    /// Text is read as a timestamp.
    fn of((expr, data_type): &Typed) -> Option<Self> {
        let wanted = match value_type(data_type) {
            own @ (DataType::Timestamp(..) | DataType::Date32) => own.clone(),
            DataType::Date64 => DataType::Date32,
            own if own.is_string() || own.is_null() => DataType::Timestamp(MICROSECOND, None),
            _ => return None,
        };
        Some(Self(
            if wanted == *data_type { expr.clone() } else { cast(expr.clone(), wanted.clone()) },
            wanted,
        ))
    }

    /// A time of day, on the first day of 1970.
    fn of_day(time: &Typed) -> Option<Self> {
        let timestamp = DataType::Timestamp(TimeUnit::Nanosecond, None);
        Some(Self(cast(nanoseconds_of_day(time_of_day(time)?), timestamp.clone()), timestamp))
    }

    /// Two times. One without a zone is read in the other's, as in a comparison.
    fn both(one: &Typed, other: &Typed) -> Option<(Self, Self)> {
        if is_time_of_day(&one.1) || is_time_of_day(&other.1) {
            return Self::of_day(one).zip(Self::of_day(other));
        }
        let beside = |own: &Typed, other: &Typed| {
            let time = Self::of(own)?;
            let (false, DataType::Timestamp(_, zone @ Some(_))) =
                (time.has_zone(), value_type(&other.1))
            else {
                return Some(time);
            };
            // Text may have an offset of its own.
            let written =
                if value_type(&own.1).is_string() { own.0.clone() } else { time.timestamp().0 };
            let zoned = DataType::Timestamp(MICROSECOND, zone.clone());
            Some(Self(cast(written, zoned.clone()), zoned))
        };
        beside(one, other).zip(beside(other, one))
    }

    /// A date is taken at its midnight.
    fn timestamp(&self) -> Self {
        let timestamp = DataType::Timestamp(MICROSECOND, None);
        match self.1 {
            DataType::Date32 => Self(cast(self.0.clone(), timestamp.clone()), timestamp),
            _ => self.clone(),
        }
    }

    /// The operand for a sum with `length`. A date would lose the hours.
    fn for_sum(&self, length: &Expr) -> Expr {
        if is_whole_days(length) { self.0.clone() } else { self.timestamp().0 }
    }

    /// The number of the hour, minute or second that its zone's clock shows.
    fn periods(&self, length: i64) -> Expr {
        // Offsets are whole minutes, but not whole hours.
        if !self.has_zone() || length <= 60_000_000 {
            return floor_divided(self.microseconds(), length);
        }
        floor_divided(self.microseconds() - self.part("minute") * lit(60_000_000_i64), length)
    }

    fn has_zone(&self) -> bool {
        matches!(self.1, DataType::Timestamp(_, Some(_)))
    }

    /// What a clock in its zone shows.
    fn local(&self) -> Self {
        match &self.1 {
            DataType::Timestamp(unit, Some(_)) => {
                Self(to_local_time(vec![self.0.clone()]), DataType::Timestamp(*unit, None))
            }
            _ => self.clone(),
        }
    }

    fn date(&self) -> Self {
        Self(cast(self.0.clone(), DataType::Date32), DataType::Date32)
    }

    fn days(&self) -> Expr {
        long(cast(self.date().0, DataType::Int32))
    }

    fn part(&self, name: &str) -> Expr {
        long(date_part(lit(name), self.0.clone()))
    }

    fn months(&self) -> Expr {
        self.part("year") * lit(12_i64) + self.part("month") - lit(1_i64)
    }

    /// Since 1970.
    fn microseconds(&self) -> Expr {
        match self.1 {
            DataType::Timestamp(TimeUnit::Nanosecond, _) => {
                floor_divided(long(self.0.clone()), 1000)
            }
            DataType::Timestamp(MICROSECOND, _) => long(self.0.clone()),
            DataType::Timestamp(TimeUnit::Millisecond, _) => long(self.0.clone()) * lit(1000_i64),
            DataType::Timestamp(TimeUnit::Second, _) => long(self.0.clone()) * lit(1_000_000_i64),
            _ => self.days() * lit(MICROSECONDS_PER_DAY),
        }
    }

    /// Its month and the time within that, as one number.
    fn in_month_slots(&self) -> Expr {
        let month_start = (self.days() - self.part("day")) * lit(MICROSECONDS_PER_DAY);
        self.months() * lit(MONTH_SLOT) + (self.local().microseconds() - month_start)
    }

    /// The time, `count` units later.
    fn plus(&self, unit: Unit, (count, of_count): &Typed) -> Option<Expr> {
        (value_type(of_count).is_numeric() || of_count.is_null()).then_some(())?;
        let count = long(count.clone());
        let (months, days, nanoseconds) = match unit {
            Unit::Days(days) if self.1 == DataType::Date32 => {
                let day = cast(self.days() + count * lit(days), DataType::Int32);
                return Some(cast(day, DataType::Date32));
            }
            Unit::Microseconds(_) if self.1 == DataType::Date32 => {
                return self.timestamp().plus(unit, &(count, DataType::Int64));
            }
            Unit::Months(months) => (months as i32, 0, 0),
            Unit::Days(days) => (0, days as i32, 0),
            Unit::Microseconds(length) => (0, 0, 1000 * length),
        };
        let step = ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
            months,
            days,
            nanoseconds,
        )));
        let multiple = product(count, &DataType::Int64, lit(step));
        Some(self.0.clone() + fixed_length(&self.0, &self.1, &multiple).unwrap_or(multiple))
    }
}

/// The boundaries of the unit that lie between two times.
fn boundaries(_: &str, arguments: &[Typed]) -> Option<Expr> {
    let (unit, (start, end)) = match arguments {
        [end, start] => (Unit::Days(1), Time::both(start, end)?),
        [unit, start, end] => (Unit::of(unit)?, Time::both(start, end)?),
        _ => return None,
    };
    let difference = |key: &dyn Fn(&Time) -> Expr| key(&end) - key(&start);
    Some(match unit {
        Unit::Months(months) => difference(&|time| floor_divided(time.months(), months)),
        Unit::Days(days) => divided(difference(&Time::days), days),
        Unit::Microseconds(length) => difference(&|time| time.periods(length)),
    })
}

/// The whole units that fit between two times.
fn whole_units(_: &str, arguments: &[Typed]) -> Option<Expr> {
    let [unit, start, end] = arguments else { return None };
    let (start, end) = Time::both(start, end)?;
    let difference = |key: &dyn Fn(&Time) -> Expr| key(&end) - key(&start);
    Some(match Unit::of(unit)? {
        Unit::Months(months) => divided(difference(&Time::in_month_slots), months * MONTH_SLOT),
        Unit::Days(days) => {
            divided(difference(&|time| time.local().microseconds()), days * MICROSECONDS_PER_DAY)
        }
        Unit::Microseconds(length) => divided(difference(&Time::microseconds), length),
    })
}

fn is_length(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_) | DataType::Duration(_))
}

fn later(name: &str, arguments: &[Typed]) -> Option<Expr> {
    match (name, arguments) {
        ("date_sub", [_, _, _]) => whole_units(name, arguments),
        ("add_months", [time, count]) => Time::of(time)?.date().plus(Unit::Months(1), count),
        ("add_months", _) => None,
        (_, [unit, count, time]) => Time::of(time)?.plus(Unit::of(unit)?, count),
        ("date_sub", [time, (length, own)]) if is_length(own) => {
            Some(Time::of(time)?.for_sum(length) - length.clone())
        }
        (_, [time, (length, own)]) if is_length(own) => {
            Some(Time::of(time)?.for_sum(length) + length.clone())
        }
        (_, [time, count]) => {
            Time::of(time)?.date().plus(Unit::Days(if name == "date_sub" { -1 } else { 1 }), count)
        }
        _ => None,
    }
}

fn since_1970(name: &str, arguments: &[Typed]) -> Option<Expr> {
    let seconds = |count: Expr, per_second: f64| cast(count, DataType::Float64) / lit(per_second);
    let time = match (name, arguments) {
        ("unix_timestamp", []) => Time(now(), DataType::Timestamp(TimeUnit::Nanosecond, None)),
        ("epoch", [(duration, own @ DataType::Duration(_))]) => {
            return Some(seconds(long(duration.clone()), 1e9 / crate::kernels::unit(own)?));
        }
        ("epoch", [(interval, DataType::Interval(_))]) => {
            let plain = duration_in(interval).map(|(duration, _)| long(duration.clone()));
            return Some(seconds(plain.unwrap_or_else(|| length(interval.clone(), None)), 1e9));
        }
        ("epoch", [time]) if is_time_of_day(&time.1) => Time::of_day(time)?,
        (_, [time]) => Time::of(time)?,
        _ => return None,
    };
    Some(match name {
        "epoch" => seconds(time.microseconds(), 1e6),
        "unix_timestamp" => floor_divided(time.microseconds(), 1_000_000),
        "epoch_ms" | "unix_millis" => floor_divided(time.microseconds(), 1000),
        _ => time.microseconds(),
    })
}

fn part(name: &str, arguments: &[Typed]) -> Option<Expr> {
    let [argument] = arguments else { return None };
    let time = if is_time_of_day(&argument.1) {
        Time(argument.0.clone(), argument.1.clone())
    } else {
        Time::of(argument)?
    };
    Some(match name {
        "weekofyear" => time.part("week"),
        "dayofmonth" => time.part("day"),
        "dayofyear" => time.part("doy"),
        "dayofweek" => time.part("dow") + lit(1_i64),
        _ => time.part(name),
    })
}

/// The standard's test, after two bounds that it implies and that an interval index can search.
fn overlaps(_: &str, arguments: &[Typed]) -> Option<Expr> {
    let is_of_day = arguments.iter().any(|(_, own)| is_time_of_day(own));
    let read = |time: &Typed| match is_of_day {
        true => Some(Time(time_of_day(time)?, TIME_OF_DAY)),
        false => Time::of(time),
    };
    let period = |start: &Typed, end: &Typed| {
        let (start, end) = if is_length(&end.1) {
            let start = read(start)?.for_sum(&end.0);
            (start.clone(), start + end.0.clone())
        } else {
            (read(start)?.0, read(end)?.0)
        };
        let is_known = start.clone().is_not_null().and(end.clone().is_not_null());
        let last = when(is_known, greatest(vec![start.clone(), end.clone()])).end().ok()?;
        Some((least(vec![start, end]), last))
    };
    let [start, end, other_start, other_end] = arguments else { return None };
    let (one, other) = (period(start, end)?, period(other_start, other_end)?);
    let starts_within = |(start, end): &(Expr, Expr), (other_start, other_end): &(Expr, Expr)| {
        let is_before_end =
            start.clone().lt(other_end.clone()).or(end.clone().lt(other_end.clone()));
        start.clone().gt(other_start.clone()).and(is_before_end)
    };
    let are_known = one.1.clone().is_not_null().and(other.1.clone().is_not_null());
    let start_together =
        one.0.clone().eq(other.0.clone()).and(are_known.or(lit(ScalarValue::Boolean(None))));
    let reaches =
        |end: &Expr, start: &Expr| start.clone().lt_eq(end.clone()).or(end.clone().is_null());
    let test = starts_within(&one, &other).or(starts_within(&other, &one)).or(start_together);
    Some(reaches(&other.1, &one.0).and(reaches(&one.1, &other.0)).and(test))
}

pub(super) fn all() -> Vec<Macro> {
    let mut all = vec![];
    let mut add = |names: &[&'static str], usage, description, expansion| {
        all.extend(names.iter().map(|name| Macro::new(name, usage, description, expansion)));
    };
    add(
        &["datediff", "date_diff"],
        "{}(day, start, end) or {}(end, start)",
        "The boundaries of a unit between two times, or the days between two dates.",
        boundaries as fn(&str, &[Typed]) -> Option<Expr>,
    );
    add(
        &["timestampdiff"],
        "{}(hour, start, end)",
        "The whole units between two times.",
        whole_units,
    );
    add(
        &["dateadd", "date_add", "timestampadd"],
        "{}(day, count, time), {}(time, interval) or {}(date, days)",
        "A later time.",
        later,
    );
    add(
        &["date_sub"],
        "{}(date, days), {}(time, interval) or {}(day, start, end)",
        "An earlier time, or the whole units between two times.",
        later,
    );
    add(&["add_months"], "{}(date, count)", "The date some months later.", later);
    add(&["unix_timestamp"], "{}(time)", "The whole seconds since 1970.", since_1970);
    add(
        &["epoch"],
        "{}(time) or {}(end - start)",
        "The seconds since 1970, or of a length of time.",
        since_1970,
    );
    add(&["epoch_ms", "unix_millis"], "{}(time)", "The whole milliseconds since 1970.", since_1970);
    add(&["epoch_us", "unix_micros"], "{}(time)", "The microseconds since 1970.", since_1970);
    add(
        &[
            "year",
            "quarter",
            "month",
            "week",
            "weekofyear",
            "day",
            "dayofmonth",
            "dayofyear",
            "hour",
            "minute",
            "second",
        ],
        "{}(time)",
        "That part of a date or a time.",
        part,
    );
    add(&["dayofweek"], "{}(time)", "The day of the week, from 1 for Sunday.", part);
    add(
        &[OVERLAPS],
        "(start, end) OVERLAPS (start, end)",
        "Whether two periods overlap.",
        overlaps,
    );
    all
}
