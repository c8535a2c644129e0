//! Joins probe batches with a table, and gathers the output.

pub(super) mod batch;
pub(super) mod feed;
pub(super) mod output;
pub(super) mod pairs;
pub(super) mod scan_filter;
pub(super) mod sink;
pub(super) mod waste;
