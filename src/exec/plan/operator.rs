//! The join's plan node: its `ExecutionPlan` implementation, its `EXPLAIN` text, and the page that
//! explains how the operator works.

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
use crate::exec::probe::dynamic_filter::DynamicFilter;
use crate::exec::reduction::request::{Ranking, Reduction};
use crate::exec::run::build_phase::{BuildPhase, PlanEstimates};
use crate::exec::run::build_side::BuildEnv;
use crate::exec::run::execution::{Execution, Executions};
use crate::exec::run::input::BufferedInput;
use crate::exec::run::stream::stream;
use crate::kernels::{PerRole, Role};
use crate::tuning::{ShortCut, Threshold};

/// A partitioned join keeps a build side of up to this size in memory, as a single partition.
const PARTITION_BYTES: Threshold = Threshold::new(32 << 20, 1024);

/// A join on any condition, which collects one input, indexes it, and streams the other past it.
///
/// The result is that of a nested loop, which evaluates the condition on every pair of rows. An
/// index only spares it pairs that cannot match. If no index fits, the nested loop itself runs.
///
/// # The two sides
///
/// The *build side* is read to its end, and all output partitions share it. The *probe side* is
/// streamed. Either input can have either role, whatever the join type. The node's children are the
/// build side and then the probe side, but its output columns keep the query's order.
///
/// A `BROADCAST` hint or `broadcast_join.mode` can name the build side. Otherwise the planner takes
/// the side that costs less, judged by its size and by how well it can be indexed. If the sizes are
/// only estimates, it may plan the join both ways. Both inputs are then read in turns, and the
/// first to end is the build side.
///
/// # Phases
///
/// ```text
/// build   build rows ─► groups of equal keys ─► an index over the large groups
/// probe   probe batch ─► group ─► candidates ─► residual check ─► pairs, top k or aggregates
/// finish  the last partition emits the build rows that the join type preserves
/// ```
///
/// 1. **Build**, once. The planner offers *access paths*, which are ways to serve the condition
///    with indexes, and a sample of both sides picks one. The build rows are hashed into *groups*
///    by their equality keys, and an index orders the rows of the large groups. A row's place in
///    that order is its *position*. An index that may not repay its cost is deferred until scanning
///    has cost as much as building it.
/// 2. **Probe**, in every partition. Each probe row looks up its group, and the index proposes
///    *candidates*, a bounded number of pairs at a time. They are checked against the *residual*,
///    the part of the condition that the index does not guarantee.
/// 3. **Finish**. No partition waits for another. The last one to end emits the rows that depend on
///    the whole probe side.
///
/// # Example
///
/// Take `orders o LEFT JOIN offers f ON o.items >= f.least AND o.items % f.pack = 0`, with `offers`
/// as the build side. An index sorted by `least` serves the first term, and the second is the
/// residual. There are no equality keys, so all rows are one group.
///
/// ```text
/// build side (offers)          probe side (orders)
/// position  least  pack        items  candidates  pass the residual  output
///        0      2     2            8  0, 1        0                  one pair
///        1      6     3           15  0, 1, 2     1, 2               two pairs
///        2     10     5            1  none        none               one row, padded with NULLs
/// ```
///
/// # Join types
///
/// A join type comes down to whether pairs are emitted, and which rows are *preserved*, that is,
/// emitted without a row of the other side.
///
/// | join type         | pairs | preserved rows                             |
/// |-------------------|-------|--------------------------------------------|
/// | inner             | yes   | none                                       |
/// | left, right, full | yes   | the unmatched rows of the outer sides      |
/// | semi              | no    | the matched rows of one side               |
/// | anti              | no    | the unmatched rows of one side             |
/// | mark              | no    | all rows of one side, with a boolean added |
///
/// Preserved probe rows are emitted with their batch. Build rows record their matches in a shared
/// bitmap, and are emitted at the finish. The output has no guaranteed order.
///
/// # Reductions
///
/// If the plan above keeps only each row's first k matches in some order, or only aggregates of the
/// pairs, the join does that itself (`keep=best(k)` or `keep=totals` in `EXPLAIN`). The pairs then
/// never become output batches. An index that knows the order stops after the top k, and one that
/// stores merged states gives aggregates without visiting the pairs.
///
/// # Memory and spilling
///
/// The build rows and their index are reserved in DataFusion's memory pool. If they do not fit, the
/// build side goes to disk, and the join takes the first of these ways that applies:
///
/// 1. With equality keys, both sides are hash partitioned, as in a Grace hash join.
/// 2. If the condition bounds an ordered key, both sides are partitioned by ranges of that key. A
///    build row is copied to each range in which it may have a match.
/// 3. Otherwise a block nested loop indexes one chunk of the build side at a time, and reads the
///    probe rows again for each.
///
/// A partition that is still too large is split again or joined in chunks. The join fails if it
/// must spill and the disk is disabled or full, or the probe side never ends.
///
/// # Where the parts are
///
/// | under `src/`                   | what                                                  |
/// |--------------------------------|-------------------------------------------------------|
/// | `planner/physical`             | the choice of operator, build side and reduction      |
/// | `condition`, `index`           | access paths and the residual check; the indexes      |
/// | `exec/join.rs`                 | the planned join, with its join type in terms of rows |
/// | `exec/run`                     | the phases, and the choice of side at run time        |
/// | `exec/build`, `exec/probe`     | making a table; joining a probe batch with it         |
/// | `exec/topk`, `exec/aggregate`  | the reductions, which `exec/reduction` describes      |
/// | `exec/spill`, `partition`      | spill files, and hash and range partitioning          |
/// | `distributed`                  | the join on a cluster, through `exec/plan/task.rs`    |
pub(crate) struct BroadcastNestedLoopJoinExec {
    pub join: Arc<Join>,
    pub inputs: PerRole<Arc<dyn ExecutionPlan>>,
    estimates: PlanEstimates,
    dynamic_filter: Option<DynamicFilter>,
    properties: Arc<PlanProperties>,
    executions: Executions,
    pub metrics: ExecutionPlanMetricsSet,
}

impl BroadcastNestedLoopJoinExec {
    pub fn new(
        join: impl Into<Arc<Join>>,
        inputs: PerRole<Arc<dyn ExecutionPlan>>,
        estimates: PlanEstimates,
    ) -> Self {
        let join = join.into();
        let partitions_of = |role: Role| inputs[role].output_partitioning().partition_count();
        let of_swapped = estimates.swapped.as_ref().map_or(0, |_| partitions_of(Role::Build));
        let partitions = partitions_of(Role::Probe).max(of_swapped);
        Self {
            properties: Arc::new(plan_properties(&join, &inputs.probe, partitions)),
            join,
            inputs,
            estimates,
            dynamic_filter: None,
            executions: Executions::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    pub fn runs_in_one_process(&self) -> bool {
        self.estimates.runs_in_one_process
    }

    pub fn aggregates_pairs(&self) -> bool {
        self.join.aggregation().is_some()
    }

    /// Whether the join gives at most one pair for each row of one side.
    pub fn keeps_first_match(&self) -> bool {
        matches!(self.join.reduction(), Some(Reduction::TopK(top_k)) if top_k.count == 1 && top_k.ranking == Ranking::RowNumber)
    }

    /// Whether an index can merge the matches, with either of the possible build sides.
    pub fn can_merge_matches(&self) -> bool {
        [&self.join].into_iter().chain(&self.estimates.swapped).any(|join| join.can_merge_matches())
    }

    /// Whether the join has a reduction that it can run. A cluster learns which build rows are
    /// unmatched only after the join, which is too late to aggregate them.
    pub fn may_reduce(&self) -> bool {
        let mut joins = [&self.join].into_iter().chain(&self.estimates.swapped);
        joins.any(|join| join.reducer.is_some())
            && (self.runs_in_one_process() || !self.join.tracks(Role::Build))
    }

    fn with_inputs(&self, inputs: PerRole<Arc<dyn ExecutionPlan>>) -> Self {
        let plain = Self::new(Arc::clone(&self.join), inputs, self.estimates.clone());
        Self { dynamic_filter: self.dynamic_filter.clone(), ..plain }
    }

    /// Returns a partition's output stream and the execution that it is part of. Only the first
    /// partition of an execution calls `begin`, which gets the number of partitions.
    pub fn start(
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
            ("index", join.access_paths[0].name()),
        ];
        let mut others: Vec<String> =
            join.access_paths.iter().map(|access_path| access_path.name()).collect();
        others.retain(|name| *name != join.access_paths[0].name());
        if !others.is_empty() {
            fields.push(("alternatives", format!("[{}]", others.join(", "))));
        }
        fields.extend(join.reduction().map(|reduction| ("keep", reduction.to_string())));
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
        let swapped = self.estimates.swapped.as_ref().map(projected).transpose()?;
        let estimates = PlanEstimates { swapped, ..self.estimates };
        let plain = Self::new(projected(&self.join)?, self.inputs.clone(), estimates);
        Ok(Self { dynamic_filter: self.dynamic_filter.clone(), ..plain })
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
        vec![&self.inputs.build, &self.inputs.probe]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let of_build = match self.estimates.swapped {
            Some(_) => Distribution::UnspecifiedDistribution,
            None => Distribution::SinglePartition,
        };
        InputDistributionRequirements::new(vec![of_build, Distribution::UnspecifiedDistribution])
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
        let Ok([build, probe]) = <[_; 2]>::try_from(children) else {
            return internal_err!("{} needs two inputs", self.name());
        };
        Ok(Arc::new(self.with_inputs(PerRole { build, probe })))
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.join.aggregation().is_some() {
            Ok(None)
        } else {
            try_embed_projection(projection, self)
        }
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
            && self.estimates.runs_in_one_process
            && self.dynamic_filter.is_none();
        let own = wants_own.then(|| DynamicFilter::new(&self.join, &self.inputs.probe.schema()));
        let own = own.flatten().map(|filter| filter.expr as PhysicalExprRef);
        Ok(FilterDescription::new()
            .with_child(for_input(Role::Build)?)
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
            own.zip(DynamicFilter::new(&self.join, &self.inputs.probe.schema()))
        else {
            return Ok(result);
        };
        filter.expr = expr;
        if !filter.is_read_in(&self.inputs.probe)? || !ShortCut::DynamicFilter.is_taken() {
            return Ok(result);
        }
        let updated =
            Self { dynamic_filter: Some(filter), ..self.with_inputs(self.inputs.clone()) };
        Ok(result.with_updated_node(Arc::new(updated)))
    }

    fn dynamic_expressions_produced(&self) -> Vec<PhysicalExprRef> {
        self.dynamic_filter.iter().map(|filter| Arc::clone(&filter.expr) as _).collect()
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let started = self.start(partition, |partitions, metrics| {
            let buffered =
                |input| BufferedInput::new(input, &context, new_reservation(&self.join, &context));
            let buffered = PerRole {
                build: buffered(&self.inputs.build),
                probe: buffered(&self.inputs.probe),
            };
            let join = Arc::clone(&self.join);
            let env = BuildEnv {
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
            let build_phase = BuildPhase::start(
                env,
                buffered,
                self.estimates.clone(),
                self.dynamic_filter.clone(),
            );
            Execution::new(partitions, build_phase)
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
        let [build, probe] = inputs else {
            return internal_err!("{} needs the statistics of two inputs", self.name());
        };
        Ok(Arc::new(statistics(&self.join, PerRole { build, probe })))
    }
}
