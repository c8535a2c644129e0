//! Rows with equal keys.

pub(super) mod groups;
mod ids;
