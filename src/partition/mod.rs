//! Range partitioning of a join without equality keys, for spilling to disk and for the cluster.
//!
//! `key_range` maps each row to a range of numbers, such that rows can match only if their ranges
//! overlap. `ranges` cuts the number line into partitions, and assigns the rows to them.

mod key_range;
mod ranges;

pub(crate) use key_range::{Axis, KeyRange, axes};
#[cfg(feature = "ballista")]
pub(crate) use ranges::PartitionLevel;
pub(crate) use ranges::{RangePartitioning, Sample};
