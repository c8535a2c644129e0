//! A join condition, taken apart into what an index can search for and what must be checked.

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
mod terms;
mod whole;

pub(crate) use access_path::{AccessPath, IndexScan};
pub(crate) use evaluate::{evaluate, evaluate_key, evaluate_live, select};
pub(crate) use exact::check::Check;
pub(crate) use exact::formula::Formula;
pub(crate) use exact::input::{Hoisting, SlotReader, SlotValues};
pub(crate) use goal::IndexGoal;
pub(crate) use planning::{access_paths, leading_keys};
pub(crate) use predicate::{Predicate, may_fail};
pub(crate) use scope::{Scope, Slots};
pub(crate) use whole::Condition;
