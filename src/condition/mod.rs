//! A join condition, taken apart into what an index can search for and what must be checked.

mod access;
mod branches;
mod exact;
mod predicate;
mod scope;
mod terms;
mod whole;

pub(crate) use access::{Access, Pass, accesses, leading_keys};
pub(crate) use exact::check::Check;
pub(crate) use exact::input::{Hoisting, Input};
pub(crate) use predicate::{Predicate, may_fail};
pub(crate) use scope::{Scope, Slots};
pub(crate) use whole::Condition;
