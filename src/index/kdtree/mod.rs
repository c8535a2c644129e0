//! An index for any arithmetic: the term is evaluated over ranges of the held values, and rows
//! for whose ranges it cannot be true are skipped.

pub(crate) mod block;
pub(crate) mod evaluator;
pub(crate) mod fast_path;
pub(crate) mod search;
pub(crate) mod tree;
