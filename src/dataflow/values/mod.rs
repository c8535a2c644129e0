//! Typed expressions, and conversions between their types.

pub mod convert;
pub mod custom;
mod date_patterns;
pub mod digits;
mod number_patterns;
pub mod value;
