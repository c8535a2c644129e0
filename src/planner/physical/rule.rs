//! The physical optimizer rule that gives each join its operator.
//!
//! ```text
//! NestedLoopJoinExec: ip BETWEEN lo AND hi        BroadcastNestedLoopJoinExec: index=interval
//!   hits                                    ──►     nets, the build side
//!   nets                                            hits, the probe side
//! ```
//!
//! It first folds filters into joins. On the way down the plan, it then fuses top k and
//! aggregations into the joins below them. On the way up, it decides the remaining joins.
//!
//! It runs before DataFusion's `JoinSelection`, which would swap the sides that the query wrote.

use std::cell::RefCell;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::above::Above;
use super::barrier::mark_as_changed;
use super::decision::Planner;
use super::node::JoinNode;
use super::reductions::{fuse, replace_final_aggregate};
use super::window_keys::with_key_columns;
use super::{Plan, filter};
use crate::options::BroadcastJoinOptions;
use crate::planner::logical::ranked::{ONLY_TO_CUT, ROW_NUMBER};
use crate::planner::trees::replace_nodes;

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
        let plan = replace_nodes(plan, filter::fold_into_join)?;
        // A stack with one entry for each ancestor, which says what is above that node's inputs.
        let path = RefCell::new(vec![]);
        let innermost = || path.borrow().last().cloned().unwrap_or_default();
        let planner = |join, above, reduction| Planner {
            join,
            above,
            reduction,
            options: &options,
            config,
            is_on_cluster: self.is_on_cluster,
        };
        let enter = |plan: Plan| {
            let fused =
                options.reduce.then(|| fuse(&plan, &innermost(), &planner)).transpose()?.flatten();
            let plan = fused.map_or(Transformed::no(plan), Transformed::yes);
            let below = Above::and(&innermost(), &plan.data);
            path.borrow_mut().push(below);
            Ok(plan)
        };
        let planned = plan.transform_down_up(enter, |plan| {
            path.borrow_mut().pop();
            let planned = match JoinNode::read(&plan) {
                Some(join) => planner(join, innermost(), None).decide()?,
                None => replace_final_aggregate(&plan)?.or(with_key_columns(&plan)?),
            };
            Ok(planned.map_or_else(|| Transformed::no(plan), Transformed::yes))
        })?;
        let is_changed =
            planned.transformed || options.corrections || has_rewritten_subquery(&planned.data)?;
        if is_changed { mark_as_changed(planned.data) } else { Ok(planned.data) }
    }

    fn name(&self) -> &str {
        Self::NAME
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Whether the plan has a subquery that we rewrote, as its row-number column shows. Such a plan
/// counts as changed, even if DataFusion's operator runs the join.
fn has_rewritten_subquery(plan: &Plan) -> Result<bool> {
    let is_added = |name: &str| name.starts_with(ROW_NUMBER) || name.starts_with(ONLY_TO_CUT);
    plan.exists(|node| Ok(node.schema().fields().last().is_some_and(|last| is_added(last.name()))))
}
