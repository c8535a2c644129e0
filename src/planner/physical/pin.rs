//! Hides one of DataFusion's joins in a wrapper, so that later rules cannot undo a hint.
//!
//! ```text
//! HashJoinExec  ── pin ──►  PinnedJoinExec  ── JoinSelection, then unpin ──►  HashJoinExec
//! ```
//!
//! `JoinSelection` would swap a hash join's sides by size. A sort-merge join stays hidden to the
//! end: it claims that the rows of one key are in the order of its second input, which is false
//! where the first input repeats that key, and a sort above it would then be dropped. On a cluster,
//! the same wrapper hides joins from Ballista's planner.

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExprRef};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
};

use super::Plan;
use crate::planner::trees::replace_nodes;

/// Pins the join at the top of `plan`, or below the projection that swapping it added.
pub(super) fn pin(plan: Plan) -> Result<Plan> {
    if plan.is::<HashJoinExec>() {
        return Ok(Arc::new(PinnedJoinExec::new(plan)));
    }
    plan.map_children(|join| Ok(Transformed::yes(Arc::new(PinnedJoinExec::new(join)) as Plan)))
        .data()
}

/// Behaves as `join` does, but is not of its type, so rules that look for that type pass it by.
#[derive(Debug)]
pub(crate) struct PinnedJoinExec {
    pub join: Plan,
    properties: Arc<PlanProperties>,
}

impl PinnedJoinExec {
    pub fn new(join: Plan) -> Self {
        let mut properties = Arc::clone(join.properties());
        if join.is::<SortMergeJoinExec>() {
            let mut equivalences = properties.eq_properties.clone();
            equivalences.clear_orderings();
            Arc::make_mut(&mut properties).set_eq_properties(equivalences);
        }
        Self { join, properties }
    }

    fn merges(&self) -> bool {
        self.join.is::<SortMergeJoinExec>()
    }
}

impl DisplayAs for PinnedJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.join.fmt_as(format, f)
    }
}

impl ExecutionPlan for PinnedJoinExec {
    fn name(&self) -> &str {
        self.join.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.join.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.join.input_distribution_requirements()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        if self.merges() { vec![false; 2] } else { self.join.maintains_input_order() }
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.join.required_input_ordering()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.join.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(replace_children_if_necessary(Arc::clone(&self.join), children)?)))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(Arc::new(Self::new(Arc::clone(&self.join).reset_state()?)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.join.execute(partition, context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.join.metrics()
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.join.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.join.statistics_from_inputs(inputs, args)
    }
}

/// Unwraps every pinned join but the sort-merge joins. It runs right after `JoinSelection`.
#[derive(Debug)]
pub(crate) struct UnpinJoins;

impl PhysicalOptimizerRule for UnpinJoins {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        replace_nodes(plan, |node| {
            let pinned = node.downcast_ref::<PinnedJoinExec>().filter(|pinned| !pinned.merges());
            Ok(pinned.map(|pinned| Arc::clone(&pinned.join)))
        })
    }

    fn name(&self) -> &str {
        "unpin_hinted_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
