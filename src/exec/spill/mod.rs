//! Rows that do not fit in memory.

mod as_of;
pub(crate) mod chunks;
pub(crate) mod file;
pub(crate) mod partitioner;
pub(crate) mod repartition;
