//! SQL as other engines write it, rewritten into what DataFusion's parser and planner take.
//!
//! - `tokens`: syntax that the parser refuses. It runs only on a statement that has failed to parse.
//! - `clauses`: syntax that is parsed, but that the planner refuses or misreads.
//! - `using`: makes each `USING` column one column.
//! - `repairs`: names and references on which the planner has failed, for a second attempt.
//! - `set_operations`: the counts of `EXCEPT ALL` and `INTERSECT ALL`.
//! - `parameters`: puts bound values in place of placeholders.

pub(super) mod clauses;
#[cfg(feature = "files")]
pub(crate) mod parameters;
pub(super) mod repairs;
pub(super) mod set_operations;
pub(super) mod tokens;
pub(super) mod tree;
pub(super) mod using;
