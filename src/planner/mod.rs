//! The physical optimizer rule: which operator a join gets, and which side it holds.
//!
//! ```text
//! NestedLoopJoinExec: a.ip >= b.lo AND a.ip <= b.hi      BroadcastNestedLoopJoinExec: index=interval
//!   a                                               ──►    b
//!   b                                                      a
//! ```
//!
//! It runs before DataFusion's `JoinSelection`, which would swap the sides that the query wrote.

mod decision;
mod filter;
mod node;
mod pin;
mod size;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use node::JoinNode;
#[cfg(feature = "ballista")]
pub(crate) use pin::PinnedJoinExec;
pub(crate) use pin::UnpinJoins;

use crate::options::BroadcastJoinOptions;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug, Default)]
pub(crate) struct PlanBroadcastJoins {
    pub is_on_cluster: bool,
}

impl PlanBroadcastJoins {
    pub const NAME: &str = "broadcast_join";
}

impl PhysicalOptimizerRule for PlanBroadcastJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let options = BroadcastJoinOptions::of(config);
        if !options.enabled {
            return Ok(plan);
        }
        let plan = plan.transform_up(filter::fold_into_join).data()?;
        let planned = plan.transform_up(|plan| {
            let Some(join) = JoinNode::read(&plan) else { return Ok(Transformed::no(plan)) };
            Ok(decision::decide(join, &options, self.is_on_cluster)?
                .map_or_else(|| Transformed::no(plan), Transformed::yes))
        });
        planned.data()
    }

    fn name(&self) -> &str {
        Self::NAME
    }

    fn schema_check(&self) -> bool {
        true
    }
}
