//! Turns build rows into a table that can be probed.
//!
//! `input` runs the steps, and `table` is the result. In the order of those steps:
//!
//! - `sampling` chooses an access path by trying each on a few rows. `pairs_or_states` does so for
//!   a reduction whose matches an index could merge.
//! - `grouped` groups the rows by their equality keys, and indexes the large groups.
//! - `strategy` says whether that index is built at once, later or never. `memory_estimate` says
//!   how much memory it needs.
//! - `candidate_source` is the built index scan, which proposes pairs for a probe batch.
//! - `checks` compiles the predicates that those pairs must pass.
//! - `store` keeps the build side's columns.

mod candidate_source;
mod checks;
mod grouped;
pub(crate) mod input;
pub(crate) mod memory_estimate;
pub(crate) mod pairs_or_states;
pub(crate) mod sampling;
mod store;
pub(crate) mod strategy;
pub(crate) mod table;
