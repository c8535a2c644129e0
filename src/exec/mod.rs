//! The operator. Join types, memory, output and metrics are written once, for every index.
//!
//! Each phase uses only those after it: `plan`, `run`, `spill`, `reduce`, `probe`, `build`, `reduction`.

mod aggregate;
mod bitmap;
mod build;
mod compact;
mod join;
mod keys;
mod memory;
mod metrics;
mod plan;
mod probe;
mod reduction;
mod rows;
mod run;
mod spill;
mod topk;
mod widths;

pub(crate) use compact::may_overflow;
#[cfg(feature = "ballista")]
pub(crate) use join::PreservedRows;
pub(crate) use join::{Choice, Downstream, Join, Reason};
pub(crate) use plan::finish::FinishTotalsExec;
pub(crate) use plan::operator::BroadcastNestedLoopJoinExec;
pub(crate) use plan::rank::RankExec;
#[cfg(feature = "ballista")]
pub(crate) use plan::task::LoadBuildSide;
pub(crate) use plan::timeout::BroadcastTimeoutExec;
pub(crate) use plan::unary::{only_input, passes_input_on};
pub(crate) use reduction::request::{
    AggregateCall, Aggregation, Ranking, Reduction, TopK, substituted,
};
pub(crate) use run::build_phase::PlanEstimates;
#[cfg(feature = "ballista")]
pub(crate) use run::build_side::SharedBuildSide;
pub(crate) use run::side_choice::InputSize;
#[cfg(feature = "ballista")]
pub(crate) use spill::file::SpillWriter;
