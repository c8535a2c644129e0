//! Dates and times as people and spreadsheets write them.

use chrono::{FixedOffset, NaiveDate, NaiveTime, Offset, Timelike, Utc};
use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::datatypes::Date32Type;

use super::value::{Evidence, Value, Width};

const LENGTHS: std::ops::RangeInclusive<usize> = 6..=40;

/// A time with an offset becomes UTC, as in DataFusion's reader.
pub fn read(cell: &str, is_day_first: bool) -> Option<Value<'_>> {
    if !LENGTHS.contains(&cell.len()) || cell.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    if matches!(cell.as_bytes(), [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _])
        && Date32Type::parse(cell).is_some()
    {
        return Some(Value::new(cell, Width::Date, Evidence::Strong));
    }
    let Some(colon) = cell.find(':') else {
        let (date, evidence) = date(cell, is_day_first)?;
        return Some(Value::new(date.to_string(), Width::Date, evidence));
    };
    let (day, clock) = cell.split_at(cell[..colon].rfind([' ', 'T'])?);
    let (day, _) = date(day.trim_end_matches([' ', ',']), is_day_first)?;
    let (clock, offset) = time(&clock[1..])?;
    let moment = day.and_time(clock).checked_sub_offset(offset.unwrap_or(Utc.fix()))?;
    let width =
        if moment.nanosecond() % 1000 == 0 { Width::Microseconds } else { Width::Nanoseconds };
    Some(Value {
        has_offset: offset.is_some(),
        ..Value::new(moment.to_string(), width, Evidence::Strong)
    })
}

fn date(text: &str, is_day_first: bool) -> Option<(NaiveDate, Evidence)> {
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let [first, second, third] = [parts.next()?, parts.next()?, parts.next()?];
    let is_name = |part: &str| part.starts_with(char::is_alphabetic);
    let [year, month, day] = match () {
        () if parts.next().is_some() => return None,
        () if is_name(first) => [third, first, second],
        () if first.len() == 4 => [first, second, third],
        () if is_name(second) || is_day_first => [third, second, first],
        () => [third, first, second],
    };
    let number = |part: &str, most_digits| {
        (part.len() <= most_digits && !part.starts_with('+')).then(|| part.parse::<u32>().ok())?
    };
    let has_month_name = is_name(month);
    let separators = text.matches(|next: char| !next.is_alphanumeric()).collect::<Vec<_>>();
    if !has_month_name && !matches!(separators[..], ["-", "-"] | ["/", "/"] | [".", "."]) {
        return None;
    }
    // Versions and part numbers look much the same, but are seldom padded with zeros. With
    // dashes, a short year may also come first.
    let is_padded = [month, day].iter().any(|part| part.starts_with('0'));
    let is_evident = has_month_name
        || separators[0] == "/"
        || separators[0] == "." && year.len() == 4 && first.len() < 4
        || year.len() == 4 && text.len() == 10
        || is_padded && text.len() == 8 && separators[0] == "."
        || text.len() == 8
            && separators[0] == "-"
            && NaiveDate::parse_from_str(text, "%y-%m-%d").is_err();
    let year = match (year.len(), number(year, 4)?) {
        (4, year) => year,
        // As in Excel.
        (2, year @ 0..30) => 2000 + year,
        (2, year) => 1900 + year,
        _ => return None,
    };
    let month = match has_month_name {
        true => month.parse::<chrono::Month>().ok()?.number_from_month(),
        false => number(month, 2)?,
    };
    let date = NaiveDate::from_ymd_opt(year as i32, month, number(day, 2)?)?;
    Some((date, if is_evident { Evidence::Strong } else { Evidence::Weak }))
}

fn time(text: &str) -> Option<(NaiveTime, Option<FixedOffset>)> {
    ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"].iter().find_map(|format| {
        let (time, zone) = NaiveTime::parse_and_remainder(text, format).ok()?;
        let offset = match zone.trim() {
            "" => return Some((time, None)),
            "Z" | "UTC" => Utc.fix(),
            hours if hours.len() == 3 => format!("{hours}:00").parse().ok()?,
            zone if zone.len() <= 6 => zone.parse().ok()?,
            _ => return None,
        };
        Some((time, Some(offset)))
    })
}
