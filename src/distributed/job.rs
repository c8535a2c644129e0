//! Submits an encoded plan to the scheduler, and streams its result back.
//!
//! To the client's plan, a job is a table scan. It is submitted again if a stage was rolled back
//! (see `stage_guard`), which is safe because no row has been returned by then. Dropping the stream
//! cancels a job that is still running.

use std::sync::Arc;

use ballista_core::config::BALLISTA_CLIENT_PULL;
use ballista_core::execution_plans::{DistributedExplainAnalyzeExec, DistributedQueryExec};
use ballista_core::extension::SessionConfigExt;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, exec_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::TryStreamExt;

use super::Plan;
use super::cuts::for_scheduler;
use super::prepared::{LogicalCodec, prepared};
use super::scheduler::Scheduler;
use super::stage_guard::ROLLED_BACK;

const ATTEMPTS: usize = 3;

#[derive(Clone, Debug)]
pub(super) struct Job {
    pub scheduler: Scheduler,
    pub physical_plan: Arc<[u8]>,
    pub schema: SchemaRef,
    /// Whether it yields the plan with its metrics, in place of the rows.
    pub is_analyzed: bool,
}

impl PartitionStream for Job {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let job = self.clone();
        let rows = async_try_stream(|mut emitter| async move {
            let mut attempts = 1;
            let (mut rows, mut next) = loop {
                let mut rows = job.submit(&context);
                match rows.try_next().await {
                    Err(error)
                        if attempts < ATTEMPTS && error.to_string().contains(ROLLED_BACK) =>
                    {
                        log::warn!("the query starts again, because {ROLLED_BACK}");
                        attempts += 1;
                    }
                    first => break (rows, first?),
                }
            };
            while let Some(batch) = next {
                emitter.emit(batch).await;
                next = rows.try_next().await?;
            }
            Ok(())
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}

impl Job {
    fn submit(&self, context: &TaskContext) -> SendableRecordBatchStream {
        let config =
            for_scheduler(context.session_config()).with_ballista_adaptive_query_planner(false);
        // Only a client that polls learns the job's id at once, which it needs to cancel the job.
        let config = config.set_bool(BALLISTA_CLIENT_PULL, true);
        let query = Arc::new(DistributedQueryExec::<LogicalPlanNode>::with_extension(
            self.scheduler.url(),
            config.ballista_config(),
            LogicalPlan::Extension(prepared(Arc::clone(&self.physical_plan))),
            Arc::new(LogicalCodec { inner: config.ballista_logical_extension_codec() }),
            context.session_id(),
        ));
        let plan: Plan = match self.is_analyzed {
            true => {
                let (url, schema) = (self.scheduler.url(), Arc::clone(&self.schema));
                Arc::new(DistributedExplainAnalyzeExec::new(Arc::clone(&query), url, schema, false))
            }
            false => Arc::clone(&query) as Plan,
        };
        let mut running = Running { scheduler: self.scheduler.clone(), config, query: Some(query) };
        let rows = async_try_stream(|mut emitter| async move {
            running.scheduler.call(&running.config, None).await?;
            let context = TaskContext::default().with_session_config(running.config.clone());
            let mut rows = plan.execute(0, Arc::new(context))?;
            loop {
                let next = rows.try_next().await;
                // Rows come only from a job that has ended, so nothing is left to cancel.
                running.query.take();
                let next = next.map_err(|error| explained(error, &running.scheduler));
                let Some(batch) = next? else { return Ok(()) };
                emitter.emit(batch).await;
            }
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}

fn explained(error: DataFusionError, scheduler: &Scheduler) -> DataFusionError {
    let cause = error.find_root().message();
    let cause = without_status(&cause).unwrap_or_else(|| cause.to_string());
    let advice = match cause.contains("ExtensionCodec is not provided") {
        true => " Has each of its servers registered the broadcast join?",
        false => "",
    };
    exec_datafusion_err!(
        "the cluster at {} failed: {}.{advice}",
        scheduler.address,
        cause.trim_end()
    )
}

/// Ballista prints a gRPC status with all its fields, of which only the message helps.
fn without_status(cause: &str) -> Option<String> {
    let (before, fields) = cause.split_once("Status { code: ")?;
    let (_, message) = fields.split_once("message: ")?;
    let end = ["\", ", "\" }"].iter().filter_map(|end| message.find(end)).min()?;
    Some(format!("{before}{}", message[..end].trim_matches(['\\', '"'])))
}

/// Cancels the job if it is dropped while `query` is set. Ballista would let it run on.
struct Running {
    scheduler: Scheduler,
    config: SessionConfig,
    query: Option<Arc<DistributedQueryExec<LogicalPlanNode>>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(job) = self.query.as_ref().and_then(|query| query.job_id())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let (scheduler, config) = (self.scheduler.clone(), self.config.clone());
            runtime.spawn(async move { scheduler.call(&config, Some(job.to_string())).await });
        }
    }
}
