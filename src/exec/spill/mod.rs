//! Storage and partitioning for a join whose build side does not fit in memory. `run::on_disk`
//! joins what is stored here.
//!
//! - `file` writes rows to temporary files, and reads them back.
//! - `chunks` reads a spilled build side in parts that fit in memory.
//! - `partitioner` distributes rows over files.
//! - `repartition` splits both sides into pairs of partitions, by key or by range.
//! - `as_of` has the range partitioning for as-of joins.

mod as_of;
pub(crate) mod chunks;
pub(crate) mod file;
pub(crate) mod partitioner;
pub(crate) mod repartition;
