//! Rules on the logical plan. What they make is right under any query planner.

pub(super) mod join_order;
pub(super) mod names;
