//! The optimizer rules that registration adds to a session.
//!
//! - `logical`: turns subqueries and `ASOF` into plain joins, and orders joins.
//! - `physical`: chooses each join's operator and build side, and fuses top k or aggregates into
//!   it.
//! - `notes`: carries facts to the physical rule that DataFusion does not hand it.
//! - `trees`: the walks over plans that the rules share.

mod logical;
mod notes;
mod physical;
pub(crate) mod sharing;
pub(crate) mod trees;

pub(crate) use logical::corrections::CorrectTraps;
pub(crate) use logical::corrections::null_keys::KeepNullKeys;
pub(crate) use logical::corrections::zones::ResolveLocalTimes;
pub(crate) use logical::join_order::LinkJoins;
pub(crate) use logical::lowering::LowerJoins;
pub(crate) use logical::names::NoteTableNames;
#[cfg(feature = "ballista")]
pub(crate) use logical::subqueries::single_row;
pub(crate) use logical::traps::WarnOfTraps;
pub(crate) use notes::Notes;
pub(crate) use physical::barrier::GuardedPushdown;
pub(crate) use physical::pin::UnpinJoins;
pub(crate) use physical::rule::PlanBroadcastJoins;
#[cfg(feature = "ballista")]
pub(crate) use physical::{node::projected, pin::PinnedJoinExec, size::file_scan};
