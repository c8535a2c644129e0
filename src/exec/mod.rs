//! The operator. Join types, memory, output and metrics are written once, for every index.
//!
//! Each phase uses only those after it: `plan`, `run`, `spill`, `reduce`, `probe`, `build`, `reduction`.

pub(crate) use compact::may_overflow;

mod bitmap;
mod build;
mod compact;
mod join;
mod keep;
mod keys;
mod memory;
mod metrics;
mod plan;
mod probe;
mod reduce;
mod rows;
mod run;
mod spill;
mod widths;

pub(crate) use join::{Choice, Downstream, Join, Reason};
pub(crate) use keep::request::{AggregateCall, Aggregation, Ranking, Reduction, TopK, substituted};
pub(crate) use plan::finish::FinishTotalsExec;
pub(crate) use plan::only_input::only_input;
pub(crate) use plan::operator::BroadcastNestedLoopJoinExec;
pub(crate) use plan::rank::RankExec;
pub(crate) use plan::timeout::BroadcastTimeoutExec;
pub(crate) use run::arrival::race::InputSize;
pub(crate) use run::stage::PlanEstimates;
pub(crate) use spill::reach::axes;
#[cfg(feature = "ballista")]
pub(crate) use {
    join::PreservedRows,
    plan::task::LoadBuildSide,
    run::broadcast::SharedBuildSide,
    spill::bins::{PartitionLevel, RangePartitioning, Sample},
    spill::reach::KeyRange,
};
