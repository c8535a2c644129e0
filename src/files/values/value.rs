//! A cell's value, and what it says about its column.

use std::borrow::Cow;

use datafusion::arrow::datatypes::{DataType, TimeUnit};

/// Among numbers and among dates, each holds the values of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Width {
    #[default]
    Integer,
    LongInteger,
    Float,
    Date,
    Microseconds,
    Nanoseconds,
    Time,
}

pub struct Value<'a> {
    /// As Arrow reads it.
    pub text: Cow<'a, str>,
    pub width: Width,
    pub evidence: Evidence,
    /// Whether it is a time with an offset, and so an instant.
    pub has_offset: bool,
}

impl<'a> Value<'a> {
    pub fn new(text: impl Into<Cow<'a, str>>, width: Width, evidence: Evidence) -> Self {
        Self { text: text.into(), width, evidence, has_offset: false }
    }
}

/// What a value says about its column. The highest counts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// It may as well be text: `(1)`, `Nan`, `10.11.12`.
    #[default]
    Weak,
    Strong,
    /// A number with a currency's sign, which `types=` must ask for.
    Amount,
    /// A number would lose part of it: `007`, `+4930123456`.
    Code,
}

impl Width {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Integer => DataType::Int64,
            Self::LongInteger => DataType::Decimal128(38, 0),
            Self::Float => DataType::Float64,
            Self::Time => DataType::Time64(TimeUnit::Nanosecond),
            Self::Date => DataType::Date32,
            // Nanoseconds end in 2262, and validity periods often end in 9999.
            Self::Microseconds => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Nanoseconds => DataType::Timestamp(TimeUnit::Nanosecond, None),
        }
    }
}
