//! The life of one output partition.

use std::sync::Arc;

use datafusion::common::instant::Instant;
use datafusion::common::{Result, resources_err};
use datafusion::execution::{SendableRecordBatchStream, async_try_stream};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;

use super::broadcast::{BroadcastSide, catching};
use super::execution::Execution;
use super::partition::Partition;
use crate::exec::metrics::Metrics;
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::probe::output::Output;

pub(crate) struct ProbeSide {
    pub batches: SendableRecordBatchStream,
    pub is_unbounded: bool,
}

pub(crate) fn stream(
    execution: Arc<Execution>,
    input: ProbeSide,
    metrics: Metrics,
) -> SendableRecordBatchStream {
    let schema = Arc::clone(&execution.join.schema);
    let batches = async_try_stream(|emitter| async move {
        let batch_size = execution.context.session_config().batch_size();
        let partition = Partition {
            execution: &execution,
            metrics: &metrics,
            batch_size,
            output: Output::new(&execution.join, batch_size),
            emitter,
            turn_start: Instant::now(),
        };
        let result = catching(partition.run(input)).await;
        metrics.baseline.done();
        result.map_err(|error| execution.fail(error))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

impl Partition<'_> {
    async fn run(mut self, input: ProbeSide) -> Result<()> {
        let batches = ProbeBatches::new(input.batches);
        let side = self.execution.broadcast.side().await?;
        let found = self.execution.matched(&side);
        match &*side {
            BroadcastSide::Empty => self.join_with_nothing(batches).await?,
            BroadcastSide::InMemory(held) => self.join_in_memory(held, batches, found).await?,
            BroadcastSide::OnDisk(_) if input.is_unbounded => {
                return resources_err!(
                    "the broadcast side of a join does not fit in memory, and it cannot spill \
                     because the other side never ends. Raise datafusion.runtime.memory_limit"
                );
            }
            BroadcastSide::OnDisk(spilled) => self.join_in_chunks(spilled, batches, found).await?,
        }
        self.execution.check_failure()
    }
}
