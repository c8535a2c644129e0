//! One execution: what its partitions share, and what each does.

pub(crate) mod build_phase;
pub(crate) mod build_side;
pub(crate) mod execution;
pub(crate) mod input;
mod on_disk;
mod partition;
mod reducing;
mod shared;
pub(crate) mod side_choice;
pub(crate) mod stream;
mod tables;
