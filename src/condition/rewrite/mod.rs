//! Brings a condition into `AND`s and `OR`s of plain tests. Each rule keeps every matching pair.

mod choices;
mod logic;
pub(super) mod rewriter;
pub(super) mod unions;
