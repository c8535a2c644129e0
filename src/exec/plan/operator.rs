//! The operator as DataFusion sees it.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, PhysicalExprRef};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{
    EmbeddedProjection, ProjectionExec, try_embed_projection,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties, apply_expression_roots, execute_stream,
};

use super::properties::{plan_properties, statistics};
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::exec::run::broadcast::Broadcast;
use crate::exec::run::execution::{Execution, Executions};
use crate::exec::run::stream::{ProbeSide, stream};
use crate::index::PerRole;

/// Collects and indexes one input, and streams each partition of the other past it.
pub(crate) struct BroadcastNestedLoopJoinExec {
    pub join: Arc<Join>,
    pub inputs: PerRole<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    executions: Executions,
    metrics: ExecutionPlanMetricsSet,
}

impl BroadcastNestedLoopJoinExec {
    pub fn new(join: impl Into<Arc<Join>>, inputs: PerRole<Arc<dyn ExecutionPlan>>) -> Self {
        let join = join.into();
        let properties = Arc::new(plan_properties(&join, &inputs.probe));
        Self {
            join,
            inputs,
            properties,
            executions: Executions::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// `begin` gets the number of partitions, and is called by the first of them only.
    pub(crate) fn start(
        &self,
        partition: usize,
        context: &Arc<TaskContext>,
        begin: impl FnOnce(usize, Metrics) -> Result<Execution>,
    ) -> Result<(SendableRecordBatchStream, Arc<Execution>)> {
        let partitions = self.properties.partitioning.partition_count();
        if partition >= partitions {
            return internal_err!("{} has no partition {partition}", self.name());
        }
        let metrics = Metrics::new(&self.metrics, partition);
        let execution = self.executions.join(partition, || begin(partitions, metrics.clone()))?;
        let batches = self.inputs.probe.execute(partition, Arc::clone(context));
        let batches = batches.map_err(|error| execution.fail(error))?;
        let is_unbounded = self.inputs.probe.boundedness().is_unbounded();
        let input = ProbeSide { batches, is_unbounded };
        Ok((stream(Arc::clone(&execution), input, metrics), execution))
    }
}

impl fmt::Debug for BroadcastNestedLoopJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut fields = f.debug_struct(Self::static_name());
        fields.field("join", &self.join).field("inputs", &self.inputs).finish_non_exhaustive()
    }
}

impl DisplayAs for BroadcastNestedLoopJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let join = &self.join;
        let is_tree = format == DisplayFormatType::TreeRender;
        let mut fields = vec![
            ("join_type", join.join_type.to_string()),
            ("broadcast", join.choice.to_string()),
            ("index", join.accesses[0].kind()),
        ];
        if let [_, others @ ..] = &*join.accesses
            && !others.is_empty()
        {
            let kinds: Vec<String> = others.iter().map(|other| other.kind()).collect();
            fields.push(("alternatives", format!("[{}]", kinds.join(", "))));
        }
        fields.extend(join.choice.caveat().map(|caveat| ("reason", caveat)));
        if let Some(filter) = join.condition.to_filter() {
            let text =
                if is_tree { fmt_sql(filter.as_ref()).to_string() } else { filter.to_string() };
            fields.push(("filter", text));
        }
        if is_tree {
            return fields.iter().try_for_each(|(name, value)| writeln!(f, "{name}={value}"));
        }
        if let Some(projection) = &join.projection {
            let columns = join.schema.fields().iter().zip(projection);
            let columns: Vec<String> =
                columns.map(|(field, at)| format!("{}@{at}", field.name())).collect();
            fields.push(("projection", format!("[{}]", columns.join(", "))));
        }
        let fields: Vec<String> =
            fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
        write!(f, "{}: {}", self.name(), fields.join(", "))
    }
}

impl EmbeddedProjection for BroadcastNestedLoopJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        let join = match projection {
            Some(kept) => Arc::new(Join::clone(&self.join).project(&kept)?),
            None => Arc::clone(&self.join),
        };
        Ok(Self::new(join, self.inputs.clone()))
    }
}

impl ExecutionPlan for BroadcastNestedLoopJoinExec {
    fn name(&self) -> &str {
        Self::static_name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.inputs.broadcast, &self.inputs.probe]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![
            Distribution::SinglePartition,
            Distribution::UnspecifiedDistribution,
        ])
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.join.condition.to_filter(), visit)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([broadcast, probe]) = <[_; 2]>::try_from(children) else {
            return internal_err!("{} needs two inputs", self.name());
        };
        Ok(Arc::new(Self::new(Arc::clone(&self.join), PerRole { broadcast, probe })))
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        try_embed_projection(projection, self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let started = self.start(partition, &context, |partitions, metrics| {
            let (join, context) = (Arc::clone(&self.join), Arc::clone(&context));
            let input = execute_stream(Arc::clone(&self.inputs.broadcast), Arc::clone(&context))?;
            let broadcast =
                Broadcast::new(Arc::clone(&join), input, partitions, Arc::clone(&context), metrics);
            Ok(Execution::new(join, Arc::new(broadcast), partitions, context))
        });
        started.map(|(rows, _)| rows)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None), ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let [broadcast, probe] = inputs else {
            return internal_err!("{} needs the statistics of two inputs", self.name());
        };
        statistics(&self.join, PerRole { broadcast, probe }).map(Arc::new)
    }
}
