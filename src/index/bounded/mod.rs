//! An index for any arithmetic: the term is evaluated over ranges of the held values, and rows
//! for whose ranges it cannot be true are skipped.

mod block;
mod evaluator;
pub(super) mod function;
pub(super) mod inputs;
pub(super) mod nearest;
pub(super) mod passing;
mod plain;
pub(super) mod program;
pub(super) mod search;
pub(super) mod spans;
mod tree;
