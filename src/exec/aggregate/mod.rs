//! Aggregates the pairs inside the join.

pub(crate) mod by_value;
pub(crate) mod duplicates;
mod from_prefix_sums;
pub(crate) mod sink;
