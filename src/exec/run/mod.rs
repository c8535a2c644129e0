//! One execution: what its partitions share, and what each does.

pub(super) mod arrival;
pub(super) mod broadcast;
mod carry;
pub(super) mod execution;
mod on_disk;
mod partition;
mod reducing;
mod shared;
pub(super) mod stage;
pub(super) mod stream;
mod tables;
