//! Helpers for the plan nodes that have one input.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{
    DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};

pub(crate) type Plan = Arc<dyn ExecutionPlan>;

pub(crate) fn only_input(node: &dyn ExecutionPlan, children: Vec<Plan>) -> Result<Plan> {
    match <[_; 1]>::try_from(children) {
        Ok([input]) => Ok(input),
        Err(_) => internal_err!("{} needs one input", node.name()),
    }
}

/// The properties of a node that has its input's number of partitions, and promises no order.
pub(crate) fn unordered(schema: SchemaRef, input: &Plan, emission: EmissionType) -> PlanProperties {
    let equivalences = EquivalenceProperties::new(schema);
    let partitions =
        Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
    PlanProperties::new(equivalences, partitions, emission, input.boundedness())
}

/// Starts a node's line in `EXPLAIN`. The tree format has the name in its heading already.
pub(crate) fn write_name(
    name: &str,
    format: DisplayFormatType,
    f: &mut fmt::Formatter,
) -> fmt::Result {
    if format == DisplayFormatType::TreeRender { Ok(()) } else { write!(f, "{name}: ") }
}

/// The name and the children of a node whose one child is `self.input`.
macro_rules! has_one_input {
    () => {
        fn name(&self) -> &str {
            Self::static_name()
        }

        fn children(&self) -> Vec<&Plan> {
            vec![&self.input]
        }
    };
}
pub(crate) use has_one_input;

/// The method of `ExecutionPlan` for a node that has no expressions to visit.
macro_rules! has_no_expressions {
    () => {
        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
        ) -> Result<TreeNodeRecursion> {
            Ok(TreeNodeRecursion::Continue)
        }
    };
}
pub(crate) use has_no_expressions;

/// The methods of `ExecutionPlan` for a node that passes on the rows of `self.input` as they are.
macro_rules! passes_input_on {
    () => {
        $crate::exec::unary::has_one_input!();
        $crate::exec::unary::has_no_expressions!();

        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            self.input.properties()
        }

        fn maintains_input_order(&self) -> Vec<bool> {
            vec![true]
        }

        fn benefits_from_input_partitioning(&self) -> Vec<bool> {
            vec![false]
        }
    };
}
pub(crate) use passes_input_on;

/// The methods of `ExecutionPlan` for a node that has the statistics of `self.input`.
macro_rules! passes_statistics_on {
    () => {
        fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
            vec![ChildStats::At(partition)]
        }

        fn statistics_from_inputs(
            &self,
            inputs: &[Arc<Statistics>],
            _: &StatisticsArgs,
        ) -> Result<Arc<Statistics>> {
            let unknown = || Arc::new(Statistics::new_unknown(&self.schema()));
            Ok(inputs.first().cloned().unwrap_or_else(unknown))
        }
    };
}
pub(crate) use passes_statistics_on;
