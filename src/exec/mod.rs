//! The operator. Join types, memory, output and metrics are written once, for every index.

mod bitmap;
mod collect;
mod execution;
mod feed;
mod footprint;
mod join;
mod keys;
mod layout;
mod metrics;
mod output;
mod partition;
mod plan;
mod probe;
mod properties;
mod rows;
mod sampling;
mod spill;
mod store;
mod table;
mod timeout;

pub(crate) use join::{Choice, Join, Reason};
pub(crate) use plan::BroadcastNestedLoopJoinExec;
pub(crate) use timeout::BroadcastTimeoutExec;
