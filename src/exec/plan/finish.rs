//! [`FinishTotalsExec`] replaces the final aggregate above a join that aggregates its pairs.
//!
//! Such a join usually emits one partial state for each row of the grouped side. If the group key
//! is unique on that side, as in `GROUP BY a.id`, there are no states to merge, and each can be
//! finished without a hash table.
//!
//! The same goes for `DISTINCT ON`, `first_value`, `min` or `max` above a join that keeps each row's
//! first match. The node then replaces the partial aggregate too, and passes the values on.
//!
//! Only the data can show that. So the node buffers the states while [`DuplicateWatch`] checks
//! their keys. It hands them all to DataFusion's aggregate as soon as a duplicate is possible or
//! memory runs short. Nothing is emitted before that is settled.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, TryEmitter, async_try_stream};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExprRef};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::{EmissionType, replace_children_if_necessary};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    execute_stream,
};
use futures::TryStreamExt;

use super::resumed::resumed;
use super::unary::{Plan, has_one_input, only_input, write_name};
use crate::compat::normalize_zeros;
use crate::condition::evaluate;
use crate::exec::aggregate::duplicates::DuplicateWatch;
use crate::exec::memory::pool_limit;
use crate::exec::reduction::reducer::groups_accumulator;
use crate::exec::run::input::BufferedInput;
use crate::tuning::Branch;

#[derive(Clone, Debug)]
pub(crate) struct FinishTotalsExec {
    input: Plan,
    /// The partial aggregate that the input still needs, unless the input has states already. Each
    /// of its aggregates gives a group of one row the value of its first argument.
    partial: Option<Arc<AggregateExec>>,
    /// The final aggregate that this node replaces, with an empty placeholder as its input.
    aggregate: Arc<AggregateExec>,
    properties: Arc<PlanProperties>,
}

impl FinishTotalsExec {
    /// Returns `None` if no group key has a type that can be watched for duplicates.
    pub fn new(
        input: Plan,
        partial: Option<Arc<AggregateExec>>,
        aggregate: Arc<AggregateExec>,
    ) -> Option<Self> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(aggregate.schema()),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            input.boundedness(),
        );
        let own = Self { input, partial, aggregate, properties: Arc::new(properties) };
        own.duplicates().are_ruled_out().then_some(own)
    }

    fn key_count(&self) -> usize {
        self.aggregate.group_expr().expr().len()
    }

    fn duplicates(&self) -> DuplicateWatch {
        let schema = self.schema();
        DuplicateWatch::new(schema.fields()[..self.key_count()].iter().map(|key| key.data_type()))
    }

    fn keys(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let keys = self.partial.as_ref().unwrap_or(&self.aggregate).group_expr().expr();
        keys.iter().map(|(key, _)| evaluate(key, batch)).collect()
    }

    /// Computes the final values. Each row must be the only one of its group.
    fn finished(&self, states: &RecordBatch) -> Result<RecordBatch> {
        // DataFusion's grouping would have turned -0.0 into 0.0.
        let mut columns: Vec<_> = self.keys(states)?.iter().map(normalize_zeros).collect();
        if let Some(partial) = &self.partial {
            Branch::LoneFirstMatches.count();
            for function in partial.aggr_expr() {
                let values = evaluate(&function.expressions()[0], states)?;
                columns.push(cast(&values, function.field().data_type())?);
            }
            return Ok(RecordBatch::try_new(self.schema(), columns)?);
        }
        let (groups, mut rest) =
            (Vec::from_iter(0..states.num_rows()), &states.columns()[columns.len()..]);
        for function in self.aggregate.aggr_expr() {
            let (own, later) = rest.split_at(function.state_fields()?.len());
            let mut values = groups_accumulator(function)?;
            values.merge_batch(own, &groups, groups.len())?;
            columns.push(values.evaluate(EmitTo::All)?);
            rest = later;
        }
        Ok(RecordBatch::try_new(self.schema(), columns)?)
    }

    /// Runs DataFusion's final aggregate on the buffered states and the rest of the input.
    fn merged(
        &self,
        buffered: BufferedInput,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let partitions = self.input.output_partitioning().partition_count();
        let mut input = resumed(self.input.schema(), buffered.into_streams(partitions)?)?;
        if let Some(partial) = &self.partial {
            input = replace_children_if_necessary(Arc::clone(partial) as _, vec![input])?;
        }
        if partitions > 1 {
            let by_keys = Partitioning::Hash(self.aggregate.group_expr().input_exprs(), partitions);
            input = Arc::new(RepartitionExec::try_new(input, by_keys)?);
        }
        let aggregate =
            replace_children_if_necessary(Arc::clone(&self.aggregate) as _, vec![input])?;
        execute_stream(aggregate, context)
    }

    async fn run(
        self,
        context: Arc<TaskContext>,
        mut emitter: TryEmitter<RecordBatch, DataFusionError>,
    ) -> Result<()> {
        let memory = MemoryConsumer::new(Self::static_name()).register(context.memory_pool());
        let most = pool_limit(&context).map_or(usize::MAX, |limit| limit / 8);
        let for_duplicates = memory.new_empty();
        let (mut buffered, mut duplicates) =
            (BufferedInput::new(&self.input, &context, memory), self.duplicates());
        while buffered.read().await? {
            buffered.last().map(|batch| duplicates.add(&self.keys(batch)?)).transpose()?;
            let fits = for_duplicates.try_resize(duplicates.bytes()).is_ok()
                && buffered.reserve(most.saturating_sub(duplicates.bytes()));
            if !duplicates.are_ruled_out() || !fits {
                Branch::FinalAggregate.count();
                drop((duplicates, for_duplicates));
                let mut merged = self.merged(buffered, context)?;
                while let Some(batch) = merged.try_next().await? {
                    emitter.emit(batch).await;
                }
                return Ok(());
            }
        }
        for mut states in buffered.into_streams(1)? {
            while let Some(batch) = states.try_next().await? {
                emitter.emit(self.finished(&batch)?).await;
            }
        }
        Ok(())
    }
}

impl DisplayAs for FinishTotalsExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_name(self.name(), format, f)?;
        let schema = self.schema();
        let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let (keys, aggregates) = names.split_at(self.key_count());
        write!(f, "gby=[{}], aggr=[{}]", keys.join(", "), aggregates.join(", "))
    }
}

impl ExecutionPlan for FinishTotalsExec {
    has_one_input!();

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.partial.as_ref().unwrap_or(&self.aggregate).apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        Ok(Arc::new(Self { input, ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let own = self.clone();
        let batches = async_try_stream(|emitter| own.run(context, emitter));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let num_rows =
            inputs.first().map(|states| states.num_rows.to_inexact()).unwrap_or_default();
        Ok(Arc::new(Statistics { num_rows, ..Statistics::new_unknown(&self.schema()) }))
    }
}
