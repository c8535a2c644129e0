//! Indexes for inequalities.

pub(crate) mod band;
pub(crate) mod bound;
mod box_tree;
pub(crate) mod inequalities;
pub(crate) mod interval;
pub(crate) mod key_encoder;
pub(crate) mod not_equal;
pub(crate) mod sorted;
mod sorted_bytes;
pub(crate) mod top_k;
pub(crate) mod voronoi;
