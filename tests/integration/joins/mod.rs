//! The operator: its plans, its memory and its running. `src/generator` checks its rows.

mod costs;
mod memory;
mod merging;
mod neighbours;
mod partitions;
mod partners;
pub(super) mod property;
mod pushdown;
mod running;
mod spellings;
