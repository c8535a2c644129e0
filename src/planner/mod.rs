//! The optimizer rules.

mod logical;
mod physical;

pub(crate) use logical::join_order::LinkJoins;
#[cfg(feature = "ballista")]
pub(crate) use physical::pin::PinnedJoinExec;
pub(crate) use physical::pin::UnpinJoins;
pub(crate) use physical::pool::PoolLimit;
pub(crate) use physical::rule::PlanBroadcastJoins;
