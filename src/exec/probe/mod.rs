//! Joins probe batches with a table, and gathers the output.

pub(crate) mod batch;
pub(crate) mod dynamic_filter;
pub(crate) mod feed;
pub(crate) mod output;
pub(crate) mod pairs;
pub(crate) mod sink;
pub(crate) mod slow_join_warning;
