//! One execution: what its partitions share, and what each does.

pub(super) mod broadcast;
mod carry;
pub(super) mod deadline;
pub(super) mod execution;
pub(super) mod lanes;
mod on_disk;
mod partition;
pub(super) mod race;
mod reducing;
mod shared;
pub(super) mod stage;
pub(super) mod stream;
mod tables;
