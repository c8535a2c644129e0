//! Rules on the physical plan: which operator a join gets, and which side it holds.

mod above;
pub(super) mod barrier;
mod decision;
mod filter;
mod node;
pub(super) mod pin;
mod reductions;
pub(super) mod rule;
mod size;
mod window_keys;

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
