//! Rows with equal keys.

pub(super) mod columns;
pub(super) mod groups;
pub(super) mod members;
mod table;
