//! The operator as one of a cluster's tasks, each of which sees a part of the probe side only.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::common::utils::get_available_parallelism;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use super::operator::BroadcastNestedLoopJoinExec;
use crate::exec::build::effort::ProbeRows;
use crate::exec::join::{Join, OutputColumn, Singles};
use crate::exec::memory::new_reservation;
use crate::exec::metrics::Metrics;
use crate::exec::probe::output::Output;
use crate::exec::run::arrival::lanes::Lanes;
use crate::exec::run::broadcast::{Broadcast, Holder};
use crate::exec::run::execution::Execution;
use crate::exec::run::stage::{Outlook, Stage, Work};
use crate::exec::run::stream::stream;
use crate::index::{PerRole, Role};

pub(crate) type Load<'a> = &'a dyn Fn() -> Broadcast;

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
        share: impl FnOnce(Load) -> Arc<Broadcast>,
    ) -> Result<(SendableRecordBatchStream, TaskMatches)> {
        let (rows, execution) = self.start(partition, |partitions, metrics| {
            let holder = Holder {
                join: Arc::clone(&self.join),
                context: own,
                metrics,
                partitions: partitions.max(get_available_parallelism()),
                is_shared: true,
                most_bytes: usize::MAX,
            };
            let lanes =
                |input| Lanes::new(input, &context, new_reservation(&self.join, &holder.context));
            let broadcast =
                share(&|| Broadcast::new(holder.clone(), lanes(&self.inputs.broadcast)));
            let probe = lanes(&self.inputs.probe);
            let stage = async move {
                Stage::with_side(
                    holder,
                    broadcast.side().await?,
                    probe,
                    ProbeRows::Many,
                    partitions,
                )
                .await
            };
            Execution::new(partitions, stage)
        })?;
        Ok((rows, TaskMatches(execution)))
    }

    /// Joins one partition of each input, which hold all of each other's partners.
    pub fn execute_share(
        &self,
        partition: usize,
        context: &Arc<TaskContext>,
        own: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let lanes =
            |input| Lanes::new(input, context, new_reservation(&self.join, &own)).only(partition);
        let lanes = PerRole {
            broadcast: lanes(&self.inputs.broadcast)?,
            probe: lanes(&self.inputs.probe)?,
        };
        let (join, metrics) = (Arc::clone(&self.join), Metrics::new(&self.metrics, partition));
        let holder = Holder {
            join,
            context: own,
            metrics: metrics.clone(),
            partitions: 1,
            is_shared: false,
            most_bytes: usize::MAX,
        };
        let execution = Execution::new(1, Stage::start(holder, lanes, Outlook::default(), None));
        Ok(stream(Arc::new(execution), Arc::clone(&self.join.schema), metrics))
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
        let stage = execution.stage().await?;
        let (join, rows) = (&stage.holder.join, stage.side.rows());
        Ok(Some(match &stage.work {
            Work::InMemory(tables) => {
                let (table, matched) = tables.finish(&stage.marks);
                table.marks_by_row(matched)
            }
            _ => stage.marks.of_rows(join, rows).slice(0..rows),
        }))
    }
}

impl Join {
    /// Every row of a broadcast batch, as it would come out on its own. Marks are false.
    pub fn as_singles(&self, batch: &RecordBatch) -> Result<Option<RecordBatch>> {
        let is_matched = self.singles.broadcast == Singles::Matched;
        let matched = BooleanBuffer::collect_bool(batch.num_rows(), |_| is_matched);
        let mut output = Output::new(self, batch.num_rows().max(1));
        output.push_singles_of(Role::Broadcast, batch, &matched)?;
        output.release()?;
        Ok(output.ready.pop_front())
    }

    pub fn mark_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&at| matches!(self.columns[at], OutputColumn::Mark))
    }
}
