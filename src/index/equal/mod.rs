//! Rows with equal keys, or with equal elements in their lists.

pub(crate) mod columns;
pub(crate) mod groups;
pub(crate) mod lists;
mod sampled;
mod table;
pub(crate) mod whole_groups;
