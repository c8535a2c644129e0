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

pub(crate) use access::{Access, Pass};
pub(crate) use exact::check::Check;
pub(crate) use exact::formula::Formula;
pub(crate) use exact::input::{Hoisting, Input, Inputs};
pub(crate) use goal::Goal;
pub(crate) use planning::{accesses, leading_keys};
pub(crate) use predicate::{Predicate, may_fail};
pub(crate) use scope::{Scope, Slots};
pub(crate) use whole::Condition;
