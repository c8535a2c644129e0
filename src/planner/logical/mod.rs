//! Rules on the logical plan. They make plain nodes, which are right under any query planner.

mod asof;
pub(super) mod corrections;
pub(super) mod join_order;
pub(super) mod lowering;
pub(super) mod names;
pub(super) mod ranked;
pub(super) mod subqueries;
pub(super) mod traps;
