//! Rules on the logical plan. What they make is right under any query planner.

mod asof;
pub(super) mod join_order;
pub(super) mod lowering;
pub(super) mod names;
pub(super) mod ranked;
mod subquery;
pub(crate) mod traps;
