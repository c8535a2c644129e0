//! Indexes for inequalities.

mod axis;
pub(super) mod band;
pub(super) mod bound;
mod box_tree;
mod codes;
mod interval;
pub(super) mod not_equal;
mod sorted;
mod sorted_bytes;
pub(super) mod structure;
