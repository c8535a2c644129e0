//! Decides, from the reports of all tasks, which preserved build rows of a broadcast join come out.
//!
//! Each task reports a bitmap of the build rows that it matched, and one more task carries the rows
//! themselves (see `messages`). The merge ORs the bitmaps, and buffers or spills the carried rows
//! until its input ends. It then emits the unmatched rows, the matched ones, or all with a mark.
//! Rows that a task has finished pass straight through.
//!
//! Reports arrive through Ballista's shuffle, so a failed or repeated task counts once.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, TryEmitter, async_try_stream};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput, SpillMetrics,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SpillManager,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::messages::Messages;
use crate::distributed::Plan;
use crate::exec::unary::{has_no_expressions, has_one_input, only_input, unordered, write_name};
use crate::exec::{Join, PreservedRows, SpillWriter};

/// What the merge needs to know of its join.
#[derive(Clone, Debug)]
pub(crate) struct Merging {
    pub schema: SchemaRef,
    pub keeps: PreservedRows,
    pub mark_columns: Vec<usize>,
}

impl Merging {
    pub fn of(join: &Join) -> Self {
        Self {
            schema: Arc::clone(&join.schema),
            keeps: join.preserved.build,
            mark_columns: join.mark_columns().collect(),
        }
    }

    async fn run(
        &self,
        mut input: SendableRecordBatchStream,
        context: &TaskContext,
        spills: SpillManager,
        emitter: &mut TryEmitter<RecordBatch, DataFusionError>,
    ) -> Result<()> {
        let messages = Messages::new(&self.schema);
        let consumer = MemoryConsumer::new(MergeMatchesExec::static_name()).with_can_spill(true);
        let memory = consumer.register(context.memory_pool());
        let (mut matched, mut build, mut spilled) =
            (Vec::<u8>::new(), vec![], SpillWriter::new(&spills));
        while let Some(batch) = input.try_next().await? {
            for (first_row, bits) in messages.reports_in(&batch) {
                debug_assert_eq!(first_row % 8, 0, "a report starts at a whole byte of the bitmap");
                matched.resize(matched.len().max(first_row / 8 + bits.len()), 0);
                matched[first_row / 8..].iter_mut().zip(bits).for_each(|(all, own)| *all |= own);
            }
            emitter.emit(messages.finished_in(&batch)?).await;
            let carried = messages.carried_in(&batch)?;
            match carried.num_rows() > 0 && memory.try_grow(carried.get_array_memory_size()).is_ok()
            {
                true => build.push(carried),
                false => spilled.append(carried)?,
            }
        }
        let mut carried = stream::iter(build).map(Ok).chain(spilled.finish()?.read()?);
        while let Some(batch) = carried.try_next().await? {
            let places = messages.places(&batch).values();
            let is_matched = BooleanBuffer::collect_bool(places.len(), |at| {
                let row = places[at] as usize;
                matched.get(row / 8).is_some_and(|bits| bits >> (row % 8) & 1 == 1)
            });
            emitter.emit(self.decide(&messages.output_of(&batch)?, is_matched)?).await;
        }
        Ok(())
    }

    fn decide(&self, rows: &RecordBatch, matched: BooleanBuffer) -> Result<RecordBatch> {
        Ok(match self.keeps {
            PreservedRows::Unmatched => filter_record_batch(rows, &(!&matched).into())?,
            PreservedRows::Matched => filter_record_batch(rows, &matched.into())?,
            _ if self.mark_columns.is_empty() => rows.clone(),
            _ => {
                let mut columns = rows.columns().to_vec();
                let marks: ArrayRef = Arc::new(BooleanArray::from(matched));
                self.mark_columns.iter().for_each(|&at| columns[at] = Arc::clone(&marks));
                RecordBatch::try_new(rows.schema(), columns)?
            }
        })
    }
}

#[derive(Debug)]
pub(crate) struct MergeMatchesExec {
    pub merging: Merging,
    input: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl MergeMatchesExec {
    pub fn new(merging: Merging, input: Plan) -> Self {
        let properties = Arc::new(unordered(merging.schema.clone(), &input, EmissionType::Both));
        Self { merging, input, properties, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for MergeMatchesExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_name(self.name(), format, f)?;
        write!(f, "broadcast_rows={:?}", self.merging.keeps)
    }
}

impl ExecutionPlan for MergeMatchesExec {
    has_one_input!();
    has_no_expressions!();

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        Ok(Arc::new(Self::new(self.merging.clone(), input)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let input = self.input.execute(partition, Arc::clone(&context))?;
        let spill_metrics = SpillMetrics::new(&self.metrics, partition);
        let spills = SpillManager::new(context.runtime_env(), spill_metrics, input.schema());
        let (merging, baseline) =
            (self.merging.clone(), BaselineMetrics::new(&self.metrics, partition));
        let merged = async_try_stream(|mut emitter| async move {
            merging.run(input, &context, spills, &mut emitter).await
        });
        let merged = merged.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        let merged = merged.map_ok(move |batch| batch.record_output(&baseline));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), merged)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
