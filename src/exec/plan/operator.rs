//! The operator as DataFusion sees it.

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, PhysicalExprRef};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{
    EmbeddedProjection, ProjectionExec, try_embed_projection,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties, apply_expression_roots,
};

use super::properties::{plan_properties, statistics};
use super::pushdown::filters_for;
use crate::exec::join::Join;
use crate::exec::memory::new_reservation;
use crate::exec::metrics::Metrics;
use crate::exec::probe::scan_filter::ScanFilter;
use crate::exec::run::arrival::lanes::Lanes;
use crate::exec::run::broadcast::Holder;
use crate::exec::run::execution::{Execution, Executions};
use crate::exec::run::stage::{Outlook, Stage};
use crate::exec::run::stream::stream;
use crate::index::{PerRole, Role};
use crate::tuning::{ShortCut, Threshold};

/// Of a partitioned join, a smaller side is one partition.
const PARTITION_BYTES: Threshold = Threshold::new(32 << 20, 1024);

/// Holds and indexes one input, and streams the other past it.
pub(crate) struct BroadcastNestedLoopJoinExec {
    pub join: Arc<Join>,
    pub inputs: PerRole<Arc<dyn ExecutionPlan>>,
    outlook: Outlook,
    scan_filter: Option<ScanFilter>,
    properties: Arc<PlanProperties>,
    executions: Executions,
    pub(super) metrics: ExecutionPlanMetricsSet,
}

impl BroadcastNestedLoopJoinExec {
    pub fn new(
        join: impl Into<Arc<Join>>,
        inputs: PerRole<Arc<dyn ExecutionPlan>>,
        outlook: Outlook,
    ) -> Self {
        let join = join.into();
        let partitions_of = |role: Role| inputs[role].output_partitioning().partition_count();
        let of_rival = outlook.rival.as_ref().map_or(0, |_| partitions_of(Role::Broadcast));
        let partitions = partitions_of(Role::Probe).max(of_rival);
        Self {
            properties: Arc::new(plan_properties(&join, &inputs.probe, partitions)),
            join,
            inputs,
            outlook,
            scan_filter: None,
            executions: Executions::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    pub fn runs_in_one_process(&self) -> bool {
        self.outlook.runs_in_one_process
    }

    pub fn keeps_totals(&self) -> bool {
        self.join.totals().is_some()
    }

    /// On a cluster, held rows without a partner are known only after the join, too late to add up.
    pub fn may_reduce(&self) -> bool {
        let mut joins = [&self.join].into_iter().chain(&self.outlook.rival);
        joins.any(|join| join.reducer.is_some())
            && (self.runs_in_one_process() || !self.join.tracks(Role::Broadcast))
    }

    fn with_inputs(&self, inputs: PerRole<Arc<dyn ExecutionPlan>>) -> Self {
        let plain = Self::new(Arc::clone(&self.join), inputs, self.outlook.clone());
        Self { scan_filter: self.scan_filter.clone(), ..plain }
    }

    /// `begin` gets the number of partitions, and is called by the first of them only.
    pub(super) fn start(
        &self,
        partition: usize,
        begin: impl FnOnce(usize, Metrics) -> Execution,
    ) -> Result<(SendableRecordBatchStream, Arc<Execution>)> {
        let partitions = self.properties.partitioning.partition_count();
        if partition >= partitions {
            return internal_err!("{} has no partition {partition}", self.name());
        }
        let metrics = Metrics::new(&self.metrics, partition);
        let execution = self.executions.join(partition, || begin(partitions, metrics.clone()));
        Ok((stream(Arc::clone(&execution), self.schema(), metrics), execution))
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
        let mut others: Vec<String> = join.accesses.iter().map(|access| access.kind()).collect();
        others.retain(|kind| *kind != join.accesses[0].kind());
        if !others.is_empty() {
            fields.push(("alternatives", format!("[{}]", others.join(", "))));
        }
        fields.extend(join.keep().map(|keep| ("keep", keep.to_string())));
        match join.is_partitioned {
            true => fields
                .push(("partitioned", if join.is_keyed() { "by_key" } else { "by_range" }.into())),
            false => fields.extend(join.choice.caveat().map(|caveat| ("reason", caveat))),
        }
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
        let projected = |join: &Arc<Join>| match &projection {
            Some(kept) => Join::clone(join).project(kept).map(Arc::new),
            None => Ok(Arc::clone(join)),
        };
        let rival = self.outlook.rival.as_ref().map(projected).transpose()?;
        let outlook = Outlook { rival, ..self.outlook };
        let plain = Self::new(projected(&self.join)?, self.inputs.clone(), outlook);
        Ok(Self { scan_filter: self.scan_filter.clone(), ..plain })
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
        let of_broadcast = match self.outlook.rival {
            Some(_) => Distribution::UnspecifiedDistribution,
            None => Distribution::SinglePartition,
        };
        InputDistributionRequirements::new(vec![
            of_broadcast,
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
        Ok(Arc::new(self.with_inputs(PerRole { broadcast, probe })))
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.join.totals().is_some() { Ok(None) } else { try_embed_projection(projection, self) }
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        filters: Vec<PhysicalExprRef>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let for_input = |role: Role| filters_for(&self.join, role, &self.inputs[role], &filters);
        let wants_own = phase == FilterPushdownPhase::Post
            && config.optimizer.enable_join_dynamic_filter_pushdown
            && self.outlook.runs_in_one_process
            && self.scan_filter.is_none();
        let own = wants_own.then(|| ScanFilter::new(&self.join, &self.inputs.probe.schema()));
        let own = own.flatten().map(|filter| filter.expr as PhysicalExprRef);
        Ok(FilterDescription::new()
            .with_child(for_input(Role::Broadcast)?)
            .with_child(for_input(Role::Probe)?.with_self_filters(own.into_iter().collect())))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        pushed: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let own = pushed.self_filters.iter().flatten().next();
        let own = own.and_then(|own| Arc::downcast(Arc::clone(&own.predicate) as _).ok());
        let result = FilterPushdownPropagation::if_any(pushed);
        let Some((expr, mut filter)) =
            own.zip(ScanFilter::new(&self.join, &self.inputs.probe.schema()))
        else {
            return Ok(result);
        };
        filter.expr = expr;
        if !filter.is_read_in(&self.inputs.probe)? || !ShortCut::ScanFilter.is_taken() {
            return Ok(result);
        }
        let updated = Self { scan_filter: Some(filter), ..self.with_inputs(self.inputs.clone()) };
        Ok(result.with_updated_node(Arc::new(updated)))
    }

    fn dynamic_expressions_produced(&self) -> Vec<PhysicalExprRef> {
        self.scan_filter.iter().map(|filter| Arc::clone(&filter.expr) as _).collect()
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let started = self.start(partition, |partitions, metrics| {
            let lanes = |input| Lanes::new(input, &context, new_reservation(&self.join, &context));
            let lanes = PerRole {
                broadcast: lanes(&self.inputs.broadcast),
                probe: lanes(&self.inputs.probe),
            };
            let join = Arc::clone(&self.join);
            let holder = Holder {
                join,
                context,
                metrics,
                partitions,
                is_shared: false,
                most_bytes: if self.join.is_partitioned {
                    PARTITION_BYTES.get()
                } else {
                    usize::MAX
                },
            };
            let stage = Stage::start(holder, lanes, self.outlook.clone(), self.scan_filter.clone());
            Execution::new(partitions, stage)
        });
        started.map(|(rows, _)| rows)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        // Either input may have fewer partitions than the output.
        let has = |&at: &usize| at < self.inputs.probe.output_partitioning().partition_count();
        vec![ChildStats::At(None), ChildStats::At(partition.filter(has))]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let [broadcast, probe] = inputs else {
            return internal_err!("{} needs the statistics of two inputs", self.name());
        };
        Ok(Arc::new(statistics(&self.join, PerRole { broadcast, probe })))
    }
}
