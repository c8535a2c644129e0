//! A join condition, taken apart into what an index can search for and what must be checked.

mod access;
mod branches;
mod check;
mod formula;
mod input;
mod kernel;
mod predicate;
mod scope;
mod terms;
mod whole;

pub(crate) use access::{Access, Pass, accesses};
pub(crate) use check::Check;
pub(crate) use input::{Hoisting, Input};
pub(crate) use predicate::Predicate;
pub(crate) use scope::{Scope, Slots};
pub(crate) use whole::Condition;
