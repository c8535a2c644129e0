//! [`RankExec`] replaces the ranking window above a join that keeps each row's top k matches.
//!
//! After such a join, a window partition has only a few rows, and often just one. DataFusion's
//! window operator has a high cost for each partition, and needs all rows sorted. This node hashes
//! the partition keys, and gives rank 1 at once to each row that is alone in its partition. It
//! sorts and ranks only the other rows, or all of them if the input is too large to buffer.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{concat, filter_record_batch, partition};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, TryEmitter, async_try_stream};
use datafusion::physical_expr::{Distribution, LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
    apply_expression_roots,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::resumed::resumed;
use super::unary::{Plan, has_one_input, only_input, unordered, write_name};
use crate::condition::evaluate;
use crate::exec::compact::batch_bytes;
use crate::exec::memory::pool_limit;
use crate::exec::reduction::request::Ranking;
use crate::index::{Equality, Groups};
use crate::kernels::{GroupOffsets, KeyBatch, PerRole, Workers};
use crate::tuning::ShortCut;

const GROUPING_BYTES_PER_ROW: usize = 40;

/// Appends a column with `row_number`, `rank` or `dense_rank`. The partition keys must be hashable.
#[derive(Clone, Debug)]
pub(crate) struct RankExec {
    input: Plan,
    keys: Vec<PhysicalExprRef>,
    order: Vec<PhysicalSortExpr>,
    ranking: Ranking,
    properties: Arc<PlanProperties>,
}

impl RankExec {
    pub fn new(
        input: Plan,
        keys: Vec<PhysicalExprRef>,
        order: Vec<PhysicalSortExpr>,
        ranking: Ranking,
        schema: SchemaRef,
    ) -> Self {
        let properties = unordered(schema, &input, EmissionType::Final);
        Self { input, keys, order, ranking, properties: Arc::new(properties) }
    }

    /// The partition keys, and then the order keys.
    fn sort_keys(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        self.keys.iter().chain(self.order.iter().map(|key| &key.expr))
    }

    fn with_ranks(&self, batch: &RecordBatch, ranks: Vec<u64>) -> Result<RecordBatch> {
        let ranks: ArrayRef = Arc::new(UInt64Array::from(ranks));
        Ok(RecordBatch::try_new(self.schema(), [batch.columns(), &[ranks]].concat())?)
    }

    /// Whether each row is the only one with its keys.
    fn lone_rows(&self, batches: &[RecordBatch]) -> Result<Vec<bool>> {
        let of_batch = |batch: &RecordBatch| {
            Ok(KeyBatch {
                rows: batch.num_rows(),
                columns: self.keys.iter().map(|key| evaluate(key, batch)).collect::<Result<_>>()?,
            })
        };
        let keys: Vec<KeyBatch> = batches.iter().map(of_batch).collect::<Result<_>>()?;
        let equal = |key| Equality { keys: PerRole { build: key, probe: key }, nulls_match: true };
        let equalities: Vec<Equality> = (0..self.keys.len()).map(equal).collect();
        let mut groups = vec![0; keys.iter().map(|keys| keys.rows).sum()];
        let count = Groups::build(&equalities, &keys, &mut groups, &Workers::new(1))?.count();
        let sizes = GroupOffsets::sizes(&groups, count);
        Ok(groups.into_iter().map(|group| sizes[group as usize] == 1).collect())
    }

    async fn run(
        self,
        mut input: SendableRecordBatchStream,
        context: Arc<TaskContext>,
        mut emitter: TryEmitter<RecordBatch, DataFusionError>,
    ) -> Result<()> {
        let memory = MemoryConsumer::new(Self::static_name())
            .with_can_spill(true)
            .register(context.memory_pool());
        let most = pool_limit(&context)
            .map_or(u32::MAX as usize * GROUPING_BYTES_PER_ROW / 2, |limit| {
                limit / 4 / self.properties.partitioning.partition_count()
            });
        let (mut batches, mut fits) = (vec![], true);
        while fits && let Some(batch) = input.try_next().await? {
            fits = memory
                .try_grow(batch_bytes(&batch) + GROUPING_BYTES_PER_ROW * batch.num_rows())
                .is_ok()
                && memory.size() <= most;
            batches.push(batch);
        }
        if fits && !batches.is_empty() && ShortCut::LoneRows.is_taken() {
            let mut lone = self.lone_rows(&batches)?.into_iter();
            for batch in &mut batches {
                let is_lone: BooleanArray =
                    lone.by_ref().take(batch.num_rows()).collect::<Vec<_>>().into();
                let first = filter_record_batch(batch, &is_lone)?;
                emitter.emit(self.with_ranks(&first, vec![1; first.num_rows()])?).await;
                *batch = filter_record_batch(batch, &(!is_lone.values()).into())?;
            }
        }
        memory.free();
        let schema = input.schema();
        let rest =
            stream::iter(batches).map(Ok).chain(stream::iter((!fits).then_some(input)).flatten());
        let rest = resumed(schema, vec![rest.boxed()])?;
        let by_keys = self.keys.iter().cloned().map(PhysicalSortExpr::new_default);
        let order = by_keys.chain(self.order.iter().cloned());
        let Some(order) = LexOrdering::new(order) else { return Ok(()) };
        let (mut sorted, mut counter) =
            (SortExec::new(order, rest).execute(0, context)?, Counter::default());
        while let Some(batch) = sorted.try_next().await? {
            let ranks = counter.ranks(&self, &batch)?;
            emitter.emit(self.with_ranks(&batch, ranks)?).await;
        }
        Ok(())
    }
}

/// Ranks sorted rows, and carries its counts from one batch to the next.
#[derive(Default)]
struct Counter {
    /// The partition keys and then the order keys of the previous batch's last row.
    last: Vec<ArrayRef>,
    rows: u64,
    rank: u64,
}

impl Counter {
    fn ranks(&mut self, window: &RankExec, batch: &RecordBatch) -> Result<Vec<u64>> {
        let mut columns = vec![];
        for (nth, expr) in window.sort_keys().enumerate() {
            let values = evaluate(expr, batch)?;
            let with_last = self.last.get(nth).map(|last| concat(&[last, &values]));
            columns.push(with_last.unwrap_or(Ok(values))?);
        }
        let (carried, rows) = (self.last.len().min(1), columns[0].len());
        let starts = |columns: &[ArrayRef]| -> Result<Vec<bool>> {
            let mut starts = vec![false; rows];
            partition(columns)?.ranges().into_iter().for_each(|range| starts[range.start] = true);
            Ok(starts)
        };
        let (partitions, peers) = (starts(&columns[..window.keys.len()])?, starts(&columns)?);
        self.last =
            columns.iter().filter(|_| rows > 0).map(|column| column.slice(rows - 1, 1)).collect();
        let rank = |row: usize| {
            (self.rows, self.rank) =
                if partitions[row] { (1, 0) } else { (self.rows + 1, self.rank) };
            self.rank = match window.ranking {
                Ranking::RowNumber => self.rows,
                _ if !peers[row] => self.rank,
                Ranking::Rank => self.rows,
                Ranking::DenseRank => self.rank + 1,
            };
            self.rank
        };
        Ok((carried..rows).map(rank).collect())
    }
}

impl DisplayAs for RankExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_name(self.name(), format, f)?;
        let keys: Vec<String> = self.keys.iter().map(ToString::to_string).collect();
        let order: Vec<String> = self.order.iter().map(ToString::to_string).collect();
        write!(
            f,
            "{:?}, partition=[{}], order=[{}]",
            self.ranking,
            keys.join(", "),
            order.join(", ")
        )
    }
}

impl ExecutionPlan for RankExec {
    has_one_input!();

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::KeyPartitioned(self.keys.clone())])
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.sort_keys().cloned(), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        Ok(Arc::new(Self::new(
            input,
            self.keys.clone(),
            self.order.clone(),
            self.ranking,
            self.schema(),
        )))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (input, own) = (self.input.execute(partition, Arc::clone(&context))?, self.clone());
        let batches = async_try_stream(|emitter| own.run(input, context, emitter));
        let batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
