//! Makes held rows ready for probing.

mod candidate_source;
mod checks;
mod grouped;
pub(crate) mod input;
pub(crate) mod memory_estimate;
pub(crate) mod sampling;
mod store;
pub(crate) mod strategy;
pub(crate) mod table;
