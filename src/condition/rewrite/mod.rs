//! Brings a condition into `AND`s and `OR`s of plain tests. Each rule keeps every matching pair.

mod choices;
pub(crate) mod dnf;
mod logic;
pub(crate) mod rewriter;
