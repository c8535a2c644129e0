//! Times of day: `9:30`, `09:30:15.25`, `9:30 PM`, `9 a.m.`.

use super::value::{Evidence, Value, Width};

const LONGEST: usize = 24;
/// For `24:00`, which Arrow's times cannot hold.
const END_OF_DAY: &str = "23:59:59.999999999";

pub fn read(cell: &str) -> Option<Value<'_>> {
    if cell.len() > LONGEST || !cell.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    let end = cell.find(|next: char| !next.is_ascii_digit() && !":.".contains(next));
    let (digits, half) = cell.split_at(end.or(cell.contains(':').then_some(cell.len()))?);
    let (whole, fraction) = digits.split_at(digits.find('.').unwrap_or(digits.len()));
    let mut parts = whole.split(':');
    let hour: u32 = parts.next().filter(|hour| hour.len() <= 2)?.parse().ok()?;
    let (minute, second) = (parts.next(), parts.next());
    let sixtieths = |part: Option<&str>| {
        part.map_or(Some(0), |part| {
            part.parse().ok().filter(|&value: &u32| part.len() == 2 && value < 60)
        })
    };
    let has_fraction = second.is_some()
        && (2..=10).contains(&fraction.len())
        && !fraction[1..].contains(['.', ':']);
    if parts.next().is_some() || !fraction.is_empty() && !has_fraction {
        return None;
    }
    let (minute, second) = (sixtieths(minute)?, sixtieths(second)?);
    let is = |spellings: [&str; 2]| {
        spellings.iter().any(|it| half.trim_start().eq_ignore_ascii_case(it))
    };
    let hour = match hour {
        0..=24 if half.is_empty() => hour,
        1..=12 if is(["am", "a.m."]) => hour % 12,
        1..=12 if is(["pm", "p.m."]) => hour % 12 + 12,
        _ => return None,
    };
    let text = match (hour, minute, second, fraction) {
        (24, 0, 0, "") => END_OF_DAY.to_owned(),
        (24, ..) => return None,
        _ => format!("{hour:02}:{minute:02}:{second:02}{fraction}"),
    };
    Some(Value::new(text, Width::Time, Evidence::Strong))
}
