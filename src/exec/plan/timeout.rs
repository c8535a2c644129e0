//! Enforces `broadcast_join.timeout` on an input, such as the build side of a broadcast hash join.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::TryStreamExt;

use super::unary::{Plan, only_input, passes_input_on, passes_statistics_on, write_name};
use crate::exec::run::input::within;
use crate::options::Timeout;

/// Passes its input on, and fails if a partition of the input has not ended in time.
#[derive(Debug)]
pub(crate) struct BroadcastTimeoutExec {
    pub input: Plan,
    pub timeout: Duration,
}

impl DisplayAs for BroadcastTimeoutExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_name(self.name(), format, f)?;
        write!(f, "timeout={}", Timeout(Some(self.timeout)))
    }
}

impl ExecutionPlan for BroadcastTimeoutExec {
    passes_input_on!();
    passes_statistics_on!();

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        Ok(Arc::new(Self { input, timeout: self.timeout }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (mut input, timeout) = (self.input.execute(partition, context)?, self.timeout);
        let batches = async_try_stream(move |mut emitter| {
            within(Some(timeout), async move {
                while let Some(batch) = input.try_next().await? {
                    emitter.emit(batch).await;
                }
                Ok(())
            })
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
