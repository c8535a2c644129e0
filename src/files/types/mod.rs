//! Settles each column's type from all its cells.

pub mod grid;
pub mod json;
pub mod merge;
mod profile;
pub mod reading;
pub mod survey;
mod typing;
