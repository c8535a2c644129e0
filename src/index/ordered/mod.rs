//! Indexes for inequalities.
//!
//! - `bound` and `band` describe the conditions, and `inequalities` chooses a structure for them.
//! - `key_encoder` turns keys of any type into small integers, with `sorted_bytes` for strings.
//! - The structures are `sorted` for one key, `interval` for two, and `box_tree` for any number.
//! - `not_equal` serves `<>`, and `top_k` serves as-of and nearest-value joins, with `voronoi` for
//!   the single nearest row. Both build on `sorted`.

pub(crate) mod band;
pub(crate) mod bound;
mod box_tree;
pub(crate) mod inequalities;
pub(crate) mod interval;
pub(crate) mod key_encoder;
pub(crate) mod not_equal;
pub(crate) mod sorted;
pub(crate) mod sorted_bytes;
pub(crate) mod top_k;
pub(crate) mod voronoi;
