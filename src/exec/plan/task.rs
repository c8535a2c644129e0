//! The operator as one of a cluster's tasks, each of which sees a part of the probe side only.

use std::sync::Arc;

use datafusion::arrow::array::{BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::common::utils::get_available_parallelism;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execute_stream;

use super::operator::BroadcastNestedLoopJoinExec;
use crate::exec::join::{Join, OutputColumn, Singles};
use crate::exec::probe::output::Output;
use crate::exec::run::broadcast::{Broadcast, BroadcastSide};
use crate::exec::run::execution::Execution;
use crate::index::Role;

pub(crate) type Load<'a> = &'a dyn Fn() -> Result<Broadcast>;

impl BroadcastNestedLoopJoinExec {
    /// Runs one partition, and leaves out the broadcast rows that come out on their own.
    ///
    /// The inputs run in `context` and the join in `own`. `share` loads the broadcast side,
    /// unless another task has.
    pub fn execute_in_task(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
        own: Arc<TaskContext>,
        share: impl FnOnce(Load) -> Result<Arc<Broadcast>>,
    ) -> Result<(SendableRecordBatchStream, TaskMatches)> {
        let (rows, execution) = self.start(partition, &context, |partitions, metrics| {
            let broadcast = share(&|| {
                let input =
                    execute_stream(Arc::clone(&self.inputs.broadcast), Arc::clone(&context))?;
                let (join, readers) =
                    (Arc::clone(&self.join), partitions.max(get_available_parallelism()));
                Ok(Broadcast::new(join, input, readers, Arc::clone(&own), metrics.clone()))
            })?;
            let mut execution = Execution::new(Arc::clone(&self.join), broadcast, partitions, own);
            execution.emits_broadcast_rows = false;
            Ok(execution)
        })?;
        Ok((rows, TaskMatches(execution)))
    }
}

pub(crate) struct TaskMatches(Arc<Execution>);

impl TaskMatches {
    /// Call it when the partition's rows have ended. The task's last partition gets the
    /// broadcast rows that any of them matched, in the order in which those arrived.
    pub async fn finish(self) -> Result<Option<BooleanBuffer>> {
        let execution = self.0;
        if !execution.finish_partition() {
            return Ok(None);
        }
        let side = execution.broadcast.side().await?;
        let matched = execution.matched(&side);
        let BroadcastSide::InMemory(held) = &*side else {
            return Ok(Some(matched.slice(0..side.rows())));
        };
        let mut by_row = BooleanBufferBuilder::new(side.rows());
        by_row.append_n(side.rows(), false);
        if let Some(table) = held.table_if_built().await? {
            table.rows_at(matched).for_each(|row| by_row.set_bit(row, true));
        }
        Ok(Some(by_row.finish()))
    }
}

impl Join {
    /// Every row of a broadcast batch, as it would come out on its own. Marks are false.
    pub fn as_singles(&self, batch: &RecordBatch) -> Result<Option<RecordBatch>> {
        let is_matched = self.singles.broadcast == Singles::Matched;
        let matched = BooleanBuffer::collect_bool(batch.num_rows(), |_| is_matched);
        let mut output = Output::new(self, batch.num_rows().max(1));
        output.push_singles_of(Role::Broadcast, batch, &matched)?;
        Ok(output.ready.pop_front())
    }

    pub fn mark_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&at| matches!(self.columns[at], OutputColumn::Mark))
    }
}
