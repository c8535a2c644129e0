//! The plan nodes, as DataFusion and a cluster see them.
//!
//! - `operator`: the join. `properties` and `pushdown` answer the optimizer's questions about it,
//!   and `task` runs it on a cluster.
//! - `rank` and `finish`: replace the window or the final aggregate above a join that reduces its
//!   pairs. `resumed` lets them hand their input over to DataFusion's operators.
//! - `timeout`: limits how long a broadcast side may take to arrive.
//! - `unary`: helpers for nodes with one input.

pub(crate) mod finish;
pub(crate) mod operator;
mod properties;
mod pushdown;
pub(crate) mod rank;
mod resumed;
#[cfg(feature = "ballista")]
pub(crate) mod task;
pub(crate) mod timeout;
pub(crate) mod unary;
