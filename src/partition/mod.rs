//! Range partitioning, for the disk and the cluster.

mod key_range;
mod ranges;

pub(crate) use key_range::{Axis, KeyRange, axes};
#[cfg(feature = "ballista")]
pub(crate) use ranges::PartitionLevel;
pub(crate) use ranges::{RangePartitioning, Sample};
