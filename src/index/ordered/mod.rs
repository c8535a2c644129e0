//! Indexes for inequalities.

mod axis;
pub(super) mod band;
pub(super) mod borders;
pub(super) mod bound;
mod box_tree;
pub(super) mod codes;
pub(super) mod dealing;
pub(super) mod ends;
mod interval;
pub(super) mod not_equal;
pub(super) mod running;
pub(super) mod sorted;
mod sorted_bytes;
pub(super) mod structure;
