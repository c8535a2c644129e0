//! The rules on the physical plan, which choose each join's operator and build side.
//!
//! - `rule`: the main rule, which walks the plan.
//! - `filter`, `reductions`, `window_keys`: its rewrites of the nodes above a join.
//! - `decision`: the choice for one join, from its `node`, the `size` of its inputs and what is
//!   `above` it.
//! - `pin`, `barrier`: keep DataFusion's later rules from undoing a choice or changing the rows.

mod above;
pub(super) mod barrier;
mod decision;
mod filter;
pub(super) mod node;
pub(super) mod pin;
mod reductions;
pub(super) mod rule;
pub(super) mod size;
mod window_keys;

use crate::exec::unary::Plan;
