//! Numbers as people and spreadsheets write them.

use std::borrow::Cow;
use std::net::Ipv4Addr;

use super::value::{Evidence, Value, Width};

const LONGEST_INTEGER: usize = 38;
const SHORTEST_PHONE_NUMBER: usize = 7;

/// `mark` stands before the fraction, and the other of `.` and `,` may group thousands.
pub fn read(cell: &str, mark: char) -> Option<Value<'_>> {
    if is_digits(cell) && cell.len() < 19 {
        let evidence = if has_leading_zero(cell) { Evidence::Code } else { Evidence::Strong };
        return Some(Value::new(cell, Width::Integer, evidence));
    }
    if cell.starts_with(|first: char| first.is_ascii_alphabetic()) && !is_word_for_number(cell) {
        return None;
    }
    if let Some((before, after)) = cell.split_once(is_currency) {
        return amount(before.trim_end(), after.trim_start(), mark);
    }
    let cell: Cow<str> =
        if cell.is_ascii() { cell.into() } else { cell.chars().map(plain).collect() };
    let bracketed = || cell.strip_prefix('(')?.strip_suffix(')');
    let (sign, digits, mut is_weak) =
        match (cell.strip_prefix('-'), bracketed().or(cell.strip_suffix('-'))) {
            (Some(rest), _) => ("-", rest, false),
            (None, Some(rest)) => ("-", rest, true),
            (None, None) => ("", cell.strip_prefix('+').unwrap_or(&cell), false),
        };
    if is_word_for_number(digits) {
        return Some(Value::new(format!("{sign}{digits}"), Width::Float, Evidence::Weak));
    }

    let (mantissa, exponent) = digits.split_at(digits.find(['e', 'E']).unwrap_or(digits.len()));
    let (whole, fraction) =
        mantissa.split_once(mark).map_or((mantissa, None), |(a, b)| (a, Some(b)));
    let grouping = whole.chars().find(|next| !next.is_ascii_digit());
    let whole: Cow<str> = match grouping {
        Some(separator) => ungrouped(whole, separator)?.into(),
        None => whole.into(),
    };
    is_weak |= fraction == Some("") || matches!(grouping, Some('.' | ' ')) && fraction.is_none();

    let (text, width) = if fraction.is_none() && exponent.is_empty() {
        let text = is_digits(&whole).then(|| format!("{sign}{whole}"))?;
        let width = if text.parse::<i64>().is_ok() { Width::Integer } else { Width::LongInteger };
        (text, width)
    } else {
        let text = match fraction {
            Some(fraction) => [sign, &whole, ".", fraction, exponent].concat(),
            None => [sign, &whole, exponent].concat(),
        };
        let value = text.parse::<f64>().ok().filter(|value| value.is_finite())?;
        // Arrow's cast to a decimal takes no exponent.
        (if exponent.is_empty() { text } else { value.to_string() }, Width::Float)
    };
    let is_phone =
        cell.starts_with('+') && is_digits(digits) && digits.len() >= SHORTEST_PHONE_NUMBER;
    let is_too_long = width == Width::LongInteger && whole.len() > LONGEST_INTEGER;
    let evidence = match has_leading_zero(&whole) || is_phone || is_too_long {
        true => Evidence::Code,
        false if is_weak => Evidence::Weak,
        false => Evidence::Strong,
    };
    Some(Value::new(text, width, evidence))
}

fn is_currency(character: char) -> bool {
    matches!(character, '$' | '£' | '¥' | '\u{20a0}'..='\u{20c0}')
}

/// From the text on each side of the currency's sign, as in `-$5`, `($5)` or `5 €`.
fn amount(before: &str, after: &str, mark: char) -> Option<Value<'static>> {
    let has_digit = |text: &str| text.contains(|next: char| next.is_ascii_digit());
    let bare = [before, after].concat();
    let is_amount = has_digit(before) != has_digit(after) && !bare.contains(is_currency);
    let number = is_amount.then(|| read(&bare, mark))??;
    Some(Value::new(number.text.into_owned(), number.width, Evidence::Amount))
}

fn is_word_for_number(text: &str) -> bool {
    ["inf", "infinity", "nan"].iter().any(|word| text.eq_ignore_ascii_case(word))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn has_leading_zero(digits: &str) -> bool {
    digits.len() > 1 && digits.starts_with('0')
}

/// The ASCII character that a typographic or full-width one stands for.
fn plain(character: char) -> char {
    match character {
        '\u{2212}' | '\u{2013}' => '-',
        '\u{a0}' | '\u{202f}' | '\u{2009}' | '\u{2019}' => '\'',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(character as u32 - 0xfee0).unwrap_or(character),
        _ => character,
    }
}

fn ungrouped(whole: &str, separator: char) -> Option<String> {
    if !".,' ".contains(separator) || whole.rsplit(separator).next()?.len() != 3 {
        return None;
    }
    let groups: Vec<&str> = whole.split(separator).collect();
    let [first, middle @ .., _] = &groups[..] else { return None };
    // India writes 12,34,567.
    let is_group = |group: &&str| group.len() == 3 || group.len() == 2 && separator == ',';
    let is_grouped = groups.iter().all(|group| is_digits(group))
        && (first.len() <= 3 && !first.starts_with('0'))
        && middle.iter().all(is_group);
    (is_grouped && whole.parse::<Ipv4Addr>().is_err()).then(|| groups.concat())
}
