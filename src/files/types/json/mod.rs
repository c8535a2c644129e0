//! The columns of JSON.

mod long_numbers;
pub mod shape;
pub mod source;
pub mod survey;
