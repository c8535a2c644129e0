//! Rewrites a condition into `AND`s and `OR`s of plain tests, which indexes can recognise.
//!
//! A rewritten term may accept more pairs than the original, but never fewer.
//!
//! - `rewriter`: the rules.
//! - `logic`: three-valued logic, and constant folding.
//! - `choices`: takes `CASE`, `greatest` and `least` apart.
//! - `dnf`: disjunctive normal form.

mod choices;
pub(crate) mod decision_tree;
pub(crate) mod dnf;
mod logic;
pub(crate) mod rewriter;
