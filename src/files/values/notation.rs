//! The ways that numbers and dates are written, and the one way that Arrow reads.

use super::value::Value;
use super::{clock, dates, numbers};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notation {
    DecimalPoint,
    DecimalComma,
    DayFirst,
    MonthFirst,
    Clock,
}

impl Notation {
    pub const NUMBERS: [Self; 2] = [Self::DecimalPoint, Self::DecimalComma];
    pub const DATES: [Self; 2] = [Self::DayFirst, Self::MonthFirst];
    pub const TIMES: [Self; 2] = [Self::Clock; 2];

    pub fn read(self, cell: &str) -> Option<Value<'_>> {
        match self {
            Self::DecimalPoint => numbers::read(cell, '.'),
            Self::DecimalComma => numbers::read(cell, ','),
            Self::DayFirst => dates::read(cell, true),
            Self::MonthFirst => dates::read(cell, false),
            Self::Clock => clock::read(cell),
        }
    }
}

pub fn is_boolean(cell: &str) -> bool {
    cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false")
}

/// Whether people write this for a value that they lack.
pub fn is_missing(cell: &str) -> bool {
    let words = ["", "-", "--", "?", ".", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "\\n"];
    words.iter().any(|word| cell.trim().eq_ignore_ascii_case(word))
}

/// Whether no header would say this: a number, a date, an IP address, a time of day.
pub fn is_value(cell: &str) -> bool {
    let cell = cell.trim();
    is_boolean(cell)
        || cell.contains(char::is_numeric)
            && (!cell.contains(char::is_alphabetic)
                || [Notation::NUMBERS, Notation::DATES, Notation::TIMES]
                    .as_flattened()
                    .iter()
                    .any(|it| it.read(cell).is_some()))
}
