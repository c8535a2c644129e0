//! Rows that do not fit in memory.

mod as_of;
pub(super) mod bins;
pub(super) mod buckets;
pub(super) mod chunks;
pub(super) mod file;
pub(super) mod reach;
pub(super) mod splitting;
