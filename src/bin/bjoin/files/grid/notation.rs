//! The ways that numbers and dates are written, and the one way that Arrow reads.

use std::borrow::Cow;

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::{dates, numbers};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::files) enum Notation {
    DecimalPoint,
    DecimalComma,
    DayFirst,
    MonthFirst,
}

/// Among numbers and among dates, each holds the values of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Width {
    #[default]
    Integer,
    LongInteger,
    Float,
    Date,
    Microseconds,
    Nanoseconds,
}

pub(super) struct Value<'a> {
    /// As Arrow reads it.
    pub text: Cow<'a, str>,
    pub width: Width,
    pub evidence: Evidence,
}

/// What a value says about its column. The highest counts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    /// It may as well be text: `(1)`, `Nan`, `10.11.12`.
    #[default]
    Weak,
    Strong,
    /// A number would lose part of it: `007`, `+4930123456`.
    Code,
}

impl Notation {
    pub(super) const NUMBERS: [Self; 2] = [Self::DecimalPoint, Self::DecimalComma];
    pub(super) const DATES: [Self; 2] = [Self::DayFirst, Self::MonthFirst];

    pub(super) fn read(self, cell: &str) -> Option<Value<'_>> {
        match self {
            Self::DecimalPoint => numbers::read(cell, '.'),
            Self::DecimalComma => numbers::read(cell, ','),
            Self::DayFirst => dates::read(cell, true),
            Self::MonthFirst => dates::read(cell, false),
        }
    }
}

impl Width {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Integer => DataType::Int64,
            Self::LongInteger => DataType::Decimal128(38, 0),
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            // Nanoseconds end in 2262, and validity periods often end in 9999.
            Self::Microseconds => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Nanoseconds => DataType::Timestamp(TimeUnit::Nanosecond, None),
        }
    }
}

pub(super) fn is_boolean(cell: &str) -> bool {
    cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false")
}

/// Whether no header would say this: a number, a date, an IP address, a time of day.
pub(super) fn is_value(cell: &str) -> bool {
    let cell = cell.trim();
    is_boolean(cell)
        || cell.contains(char::is_numeric)
            && (!cell.contains(char::is_alphabetic)
                || [Notation::NUMBERS, Notation::DATES]
                    .as_flattened()
                    .iter()
                    .any(|it| it.read(cell).is_some()))
}
