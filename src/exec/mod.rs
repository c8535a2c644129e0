//! The operator. Join types, memory, output and metrics are written once, for every index.
//!
//! Each phase uses only those after it: `plan`, `run`, `spill`, `probe`, `build`.

mod bitmap;
mod build;
mod compact;
mod join;
mod keys;
mod memory;
mod metrics;
mod plan;
mod probe;
mod rows;
mod run;
mod spill;

pub(crate) use join::{Choice, Downstream, Join, Reason};
pub(crate) use plan::operator::BroadcastNestedLoopJoinExec;
pub(crate) use plan::timeout::BroadcastTimeoutExec;
pub(crate) use run::race::Size;
pub(crate) use run::stage::Outlook;
#[cfg(feature = "ballista")]
pub(crate) use {
    join::Singles, plan::only_input::only_input, plan::task::Load, run::broadcast::Broadcast,
};
