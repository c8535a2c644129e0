//! The join operator. Join types, memory, output and metrics are written here once, for every
//! index. Start with [`BroadcastNestedLoopJoinExec`], whose page explains the whole.
//!
//! - `plan`: the plan nodes that DataFusion sees.
//! - `run`: one execution, from the choice of the build side to the last output batch.
//! - `build`: turns the build rows into a table that can be probed.
//! - `probe`: joins one probe batch with such a table, and gathers the output.
//! - `spill`: temporary files, and the partitioning of sides that do not fit in memory.
//! - `reduction`: describes a top k or an aggregation that the join computes itself.
//! - `topk` and `aggregate`: compute those two reductions.
//!
//! The files beside this one serve several of these. `join` has the planned join, `keys` evaluates
//! index keys, `rows` gathers rows by number, and `bitmap` records matches. `memory`, `compact` and
//! `widths` keep memory in bounds, and `metrics` counts.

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

pub(crate) use compact::{batch_of, may_overflow};
#[cfg(feature = "ballista")]
pub(crate) use join::PreservedRows;
pub(crate) use join::{Choice, Downstream, Join, Reason};
#[cfg(feature = "ballista")]
pub(crate) use memory::pool_limit;
pub(crate) use plan::finish::FinishTotalsExec;
pub(crate) use plan::operator::BroadcastNestedLoopJoinExec;
pub(crate) use plan::rank::RankExec;
#[cfg(feature = "ballista")]
pub(crate) use plan::task::LoadBuildSide;
pub(crate) use plan::timeout::BroadcastTimeoutExec;
pub(crate) use plan::unary;
pub(crate) use reduction::request::{AggregateCall, Aggregation, Ranking, Reduction, TopK};
pub(crate) use run::build_phase::PlanEstimates;
#[cfg(feature = "ballista")]
pub(crate) use run::build_side::SharedBuildSide;
pub(crate) use run::side_choice::InputSize;
pub(crate) use spill::file::{SpillWriter, SpilledBatches};
