//! Rows that do not fit in memory.

pub(super) mod buckets;
pub(super) mod chunks;
pub(super) mod file;
