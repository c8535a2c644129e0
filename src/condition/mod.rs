//! Splits a join condition into what an index can search for and what must still be checked.
//!
//! ```text
//! Condition ─► rewrite ─► terms ─► access paths ─► candidates ─► exact check ─► matches
//! ```
//!
//! An index may propose too many pairs (the *candidates*), but must never miss a match.
//!
//! - `whole`, `predicate`: the condition, and its tree of `AND` and `OR`.
//! - `scope`, `spelling`: which side an expression reads, and small matchers on expressions.
//! - `rewrite`, `terms`, `arithmetic`: derive simpler tests, and recognise those an index can
//!   serve.
//! - `supports`: asks the extension point about the other tests.
//! - `planning`, `goal`, `access_path`: combine those tests into ranked access paths.
//! - `evaluate`, `exact`: evaluate keys on the rows of one side, and the condition on pairs.

mod access_path;
mod arithmetic;
mod evaluate;
mod exact;
mod goal;
mod planning;
mod predicate;
mod rewrite;
mod scope;
mod spelling;
mod supports;
mod terms;
mod whole;

pub(crate) use access_path::{AccessPath, IndexScan};
pub(crate) use evaluate::{evaluate, evaluate_key, evaluate_live, select};
pub(crate) use exact::check::Check;
pub(crate) use exact::formula::{Formula, substituted};
pub(crate) use exact::input::{Hoisting, SlotReader, SlotValues};
pub(crate) use goal::{IndexGoal, TopKGoal};
pub(crate) use planning::{access_paths, leading_keys};
pub(crate) use predicate::{Predicate, may_fail};
pub(crate) use scope::{Scope, Slots};
pub(crate) use spelling::scale;
pub(crate) use whole::Condition;
