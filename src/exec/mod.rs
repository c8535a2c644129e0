//! The operator. Join types, memory, output and metrics are written once, for every index.

mod bitmap;
mod broadcast;
mod build;
mod collect;
mod execution;
mod feed;
mod footprint;
mod join;
mod keys;
mod layout;
mod metrics;
mod only_input;
mod output;
mod pairs;
mod partition;
mod plan;
mod probe;
mod properties;
mod rows;
mod sampling;
mod spill;
mod store;
mod table;
#[cfg(feature = "ballista")]
mod task;
mod timeout;
mod unindexed;

pub(crate) use join::{Choice, Join, Reason};
#[cfg(feature = "ballista")]
pub(crate) use only_input::only_input;
pub(crate) use plan::BroadcastNestedLoopJoinExec;
pub(crate) use timeout::BroadcastTimeoutExec;
#[cfg(feature = "ballista")]
pub(crate) use {broadcast::Broadcast, join::Singles, task::Load};
