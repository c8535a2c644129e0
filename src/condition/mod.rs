//! A join condition, taken apart into what an index can search for and what must be checked.

mod access;
mod arithmetic;
mod exact;
mod goal;
mod planning;
mod predicate;
mod rewrite;
mod scope;
mod spelling;
mod terms;
mod whole;

pub(crate) use access::{AccessPath, IndexScan};
pub(crate) use exact::check::Check;
pub(crate) use exact::formula::Formula;
pub(crate) use exact::input::{Hoisting, SlotReader, SlotValues};
pub(crate) use goal::IndexGoal;
pub(crate) use planning::{access_paths, leading_keys};
pub(crate) use predicate::{Predicate, may_fail};
pub(crate) use scope::{Scope, Slots};
pub(crate) use whole::Condition;
