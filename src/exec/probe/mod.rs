//! Joins probe batches with a table, and gathers the output.
//!
//! - `feed` supplies the probe batches, and balances them among the partitions.
//! - `batch` finds and checks the pairs of one batch, which `pairs` represents.
//! - `sink` is the interface that takes the matches, and `output` is the sink that makes batches.
//! - `dynamic_filter` lets the probe side's scan skip rows that cannot match.
//! - `slow_join_warning` tells the user when no index fits a large join.

pub(crate) mod batch;
pub(crate) mod dynamic_filter;
pub(crate) mod feed;
pub(crate) mod output;
pub(crate) mod pairs;
pub(crate) mod sink;
pub(crate) mod slow_join_warning;
