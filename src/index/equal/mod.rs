//! Rows with equal keys, or with equal elements in their lists.

pub(super) mod columns;
pub(super) mod groups;
pub(super) mod lists;
pub(super) mod members;
mod sampled;
mod table;
pub(super) mod whole_groups;
