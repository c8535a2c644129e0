//! One execution of the join: what its output partitions share, and what each of them does.
//!
//! The shared part runs once, driven by whichever partitions poll it:
//!
//! - `execution` ties the partitions together, and `shared` is the future that they share.
//! - `build_phase` is all that precedes probing. It reads the inputs (`input`), picks the smaller
//!   one (`side_choice`), and collects or spills it (`build_side`).
//! - `tables` has the tables of a build side that is in memory.
//!
//! Each partition then runs `stream`. Its steps are in `partition`, in `reducing` for a top k or an
//! aggregation, and in `on_disk` for a build side that has spilled.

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
