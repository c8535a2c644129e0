//! The operator, against the brute force and against DataFusion alone.

pub(super) mod implied;
pub(super) mod memory;
pub(super) mod neighbours;
pub(super) mod partitions;
pub(super) mod partners;
pub(super) mod property;
pub(super) mod running;
mod short_cuts;
pub(super) mod spellings;
pub(super) mod whole_queries;
