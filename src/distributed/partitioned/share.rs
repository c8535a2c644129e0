//! The operator on inputs that are partitioned alike.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::distributed::Plan;
use crate::distributed::tasks::task_join::limited;
use crate::exec::{BroadcastNestedLoopJoinExec, Join, PlanEstimates};
use crate::kernels::PerRole;

#[derive(Debug)]
pub(in crate::distributed) struct ShareJoinExec {
    pub operator: BroadcastNestedLoopJoinExec,
    pub memory_limit: Option<usize>,
}

impl ShareJoinExec {
    pub fn new(join: Arc<Join>, [build, probe]: [Plan; 2], memory_limit: Option<usize>) -> Self {
        Self {
            operator: BroadcastNestedLoopJoinExec::new(
                join,
                PerRole { build, probe },
                PlanEstimates::default(),
            ),
            memory_limit,
        }
    }
}

impl DisplayAs for ShareJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.operator.fmt_as(format, f)
    }
}

impl ExecutionPlan for ShareJoinExec {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.operator.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.operator.children()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.operator.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok(inputs) = children.try_into() else {
            return internal_err!("{} needs two inputs", self.name());
        };
        Ok(Arc::new(Self::new(Arc::clone(&self.operator.join), inputs, self.memory_limit)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.operator.execute_share(partition, &context, limited(&context, self.memory_limit)?)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.operator.metrics()
    }
}
