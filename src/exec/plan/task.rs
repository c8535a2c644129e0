//! Runs the operator as a task of a cluster.
//!
//! In a broadcast join, a task sees the whole build side but only a part of the probe side. It
//! cannot know which build rows are unmatched, so it reports those that it matched, and
//! `distributed` merges the reports of all tasks. In a partitioned join, a task gets one partition
//! of each input and runs an ordinary join on the two.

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
    /// Runs one partition, and leaves out the preserved build rows (the unmatched ones of an outer
    /// join, for example).
    ///
    /// The inputs run in `context` and the join in `own`. `share` returns the build side. It calls
    /// its argument to load that, unless another task has done so.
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

    /// Joins one partition of each input. The inputs must be partitioned so that the two meet in
    /// all the matches that this task is to find.
    pub fn execute_partition_pair(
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

/// A handle to the build rows that a task has matched.
pub(crate) struct TaskMatches(Arc<Execution>);

impl TaskMatches {
    /// Call this when the partition's stream has ended. The task's last partition gets a bit for
    /// each build row, in order of arrival, that is set if any partition matched the row.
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
    /// Formats every row of a build batch as a preserved row of the output. Mark columns are false.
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
