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
}

/// What a value says about its column. The highest counts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// It may as well be text: `(1)`, `Nan`, `10.11.12`.
    #[default]
    Weak,
    Strong,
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
