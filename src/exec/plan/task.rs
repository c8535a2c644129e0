//! The operator as one of a cluster's tasks, each of which sees a part of the probe side only.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::common::utils::get_available_parallelism;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use super::operator::BroadcastNestedLoopJoinExec;
use crate::exec::build::strategy::ProbeRows;
use crate::exec::join::{Join, OutputColumn, PreservedRows};
use crate::exec::memory::new_reservation;
use crate::exec::metrics::Metrics;
use crate::exec::probe::output::Output;
use crate::exec::run::build_phase::{BuildPhase, PlanEstimates, ProbeMode};
use crate::exec::run::build_side::{BuildEnv, SharedBuildSide};
use crate::exec::run::execution::Execution;
use crate::exec::run::input::BufferedInput;
use crate::exec::run::stream::stream;
use crate::kernels::{PerRole, Role};

pub(crate) type LoadBuildSide<'a> = &'a dyn Fn() -> SharedBuildSide;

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
        share: impl FnOnce(LoadBuildSide) -> Arc<SharedBuildSide>,
    ) -> Result<(SendableRecordBatchStream, TaskMatches)> {
        let (rows, execution) = self.start(partition, |partitions, metrics| {
            let env = BuildEnv {
                join: Arc::clone(&self.join),
                context: own,
                metrics,
                partitions: partitions.max(get_available_parallelism()),
                is_shared: true,
                most_bytes: usize::MAX,
            };
            let buffered = |input| {
                BufferedInput::new(input, &context, new_reservation(&self.join, &env.context))
            };
            let build = share(&|| SharedBuildSide::new(env.clone(), buffered(&self.inputs.build)));
            let probe = buffered(&self.inputs.probe);
            let build_phase = async move {
                BuildPhase::with_side(env, build.side().await?, probe, ProbeRows::Many, partitions)
                    .await
            };
            Execution::new(partitions, build_phase)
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
        let buffered = |input| {
            BufferedInput::new(input, context, new_reservation(&self.join, &own)).only(partition)
        };
        let buffered =
            PerRole { build: buffered(&self.inputs.build)?, probe: buffered(&self.inputs.probe)? };
        let (join, metrics) = (Arc::clone(&self.join), Metrics::new(&self.metrics, partition));
        let env = BuildEnv {
            join,
            context: own,
            metrics: metrics.clone(),
            partitions: 1,
            is_shared: false,
            most_bytes: usize::MAX,
        };
        let execution =
            Execution::new(1, BuildPhase::start(env, buffered, PlanEstimates::default(), None));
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
        let build_phase = execution.build_phase().await?;
        let (join, rows) = (&build_phase.env.join, build_phase.side.rows());
        Ok(Some(match &build_phase.work {
            ProbeMode::InMemory(tables) => {
                let (table, matched) = tables.finish(&build_phase.marks);
                table.marks_by_row(matched)
            }
            _ => build_phase.marks.of_rows(join, rows).slice(0..rows),
        }))
    }
}

impl Join {
    /// Every row of a broadcast batch, as it would come out on its own. Marks are false.
    pub fn as_preserved(&self, batch: &RecordBatch) -> Result<Option<RecordBatch>> {
        let is_matched = self.preserved.build == PreservedRows::Matched;
        let matched = BooleanBuffer::collect_bool(batch.num_rows(), |_| is_matched);
        let mut output = Output::new(self, batch.num_rows().max(1));
        output.push_preserved_of(Role::Build, batch, &matched)?;
        output.release()?;
        Ok(output.ready.pop_front())
    }

    pub fn mark_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&at| matches!(self.columns[at], OutputColumn::Mark))
    }
}
