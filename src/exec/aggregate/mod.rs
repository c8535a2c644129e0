//! Aggregates the pairs inside the join, so that they never become output batches. The join then
//! emits partial states, as DataFusion's partial aggregate would.
//!
//! - `sink` keeps one state for each row of the grouped side, which needs no hashing of group keys.
//! - `by_value` switches to hash aggregation if that reduces too little.
//! - `from_index` makes states from the summaries that an index has merged.
//! - `duplicates` proves that no group key occurs twice, so that there is nothing to merge.

pub(crate) mod by_value;
pub(crate) mod duplicates;
mod from_index;
pub(crate) mod sink;
