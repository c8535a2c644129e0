//! Typed expressions, and conversions between their types.

pub mod convert;
pub mod custom;
mod date_patterns;
pub mod digits;
pub mod java_regex;
mod number_patterns;
pub mod value;
