//! Hides a join from DataFusion's `JoinSelection`, which would swap its sides by size.
//!
//! ```text
//! HashJoinExec  ── pin ──►  PinnedJoinExec  ── JoinSelection, then unpin ──►  HashJoinExec
//! ```

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
};

use super::Plan;

/// Pins the join at the top of `plan`, or below the projection that swapping it added.
pub(super) fn pin(plan: Plan) -> Result<Plan> {
    if plan.is::<HashJoinExec>() {
        return Ok(Arc::new(PinnedJoinExec(plan)));
    }
    plan.map_children(|join| Ok(Transformed::yes(Arc::new(PinnedJoinExec(join)) as Plan))).data()
}

#[derive(Debug)]
pub(crate) struct PinnedJoinExec(pub Plan);

impl DisplayAs for PinnedJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for PinnedJoinExec {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.0.input_distribution_requirements()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        self.0.maintains_input_order()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(replace_children_if_necessary(Arc::clone(&self.0), children)?)))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(Arc::new(Self(Arc::clone(&self.0).reset_state()?)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.0.metrics()
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.0.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.0.statistics_from_inputs(inputs, args)
    }
}

#[derive(Debug)]
pub(crate) struct UnpinJoins;

impl PhysicalOptimizerRule for UnpinJoins {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let unpinned = plan.transform_up(|plan| {
            Ok(match plan.downcast_ref::<PinnedJoinExec>() {
                Some(pinned) => Transformed::yes(Arc::clone(&pinned.0)),
                None => Transformed::no(plan),
            })
        });
        unpinned.data()
    }

    fn name(&self) -> &str {
        "unpin_hinted_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
