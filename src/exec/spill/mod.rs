//! Rows that do not fit in memory.

pub(super) mod chunks;
