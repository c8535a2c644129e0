//! An index for any arithmetic: the term is evaluated over ranges of the held values, and rows
//! for whose ranges it cannot be true are skipped.

pub(super) mod function;
pub(super) mod inputs;
pub(super) mod passing;
pub(super) mod program;
pub(super) mod search;
pub(super) mod spans;
mod tree;
