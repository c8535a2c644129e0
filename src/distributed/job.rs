//! Submits an encoded plan to the scheduler, and streams its result back.
//!
//! To the client's plan, a job is a table scan. It is submitted again if a stage was rolled back
//! (see `rollback`), which is safe because no row has been returned by then. Dropping the stream
//! cancels a job that is still running.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::execution_plans::{DistributedExplainAnalyzeExec, DistributedQueryExec};
use ballista_core::extension::SessionConfigExt;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{CancelJobParams, GetJobStatusParams};
use ballista_core::utils::create_grpc_client_endpoint;
use datafusion::arrow::datatypes::SchemaRef;

use datafusion::common::error::GenericError;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::TryStreamExt;

use super::Plan;
use super::prepared::{LogicalCodec, prepared};
use super::rollback::ROLLED_BACK;

const ATTEMPTS: usize = 3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub(super) struct Scheduler {
    /// As `host:port`.
    pub address: String,
}

impl Scheduler {
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Cancels the job `cancel`. With `None`, it only checks that the scheduler answers.
    pub async fn call(&self, config: &SessionConfig, cancel: Option<String>) -> Result<()> {
        let call = async {
            let mut endpoint = create_grpc_client_endpoint(self.url(), None)?;
            if let Some(customize) = config.ballista_override_create_grpc_client_endpoint() {
                endpoint = customize.configure_endpoint(endpoint)?;
            }
            let metadata = config.ballista_grpc_interceptor().as_ref().clone();
            let mut client =
                SchedulerGrpcClient::with_interceptor(endpoint.connect().await?, metadata);
            match cancel {
                Some(job_id) => _ = client.cancel_job(CancelJobParams { job_id }).await?,
                None => _ = client.get_job_status(GetJobStatusParams::default()).await?,
            }
            Ok::<(), GenericError>(())
        };
        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, call).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => {
                let causes = std::iter::successors(Some(&*error as &dyn Error), |&at| at.source());
                causes.last().map(ToString::to_string).unwrap_or_default()
            }
            Err(_) => format!("no answer in {} seconds", CONNECT_TIMEOUT.as_secs()),
        };
        Err(exec_datafusion_err!("cannot reach a scheduler at {}: {cause}", self.address))
    }
}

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
        let config = context.session_config().clone().with_ballista_adaptive_query_planner(false);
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
