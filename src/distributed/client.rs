//! The client's session, which plans a query locally and runs it on a cluster.
//!
//! Its query planner makes the usual physical plan, puts shuffles under the partitioned joins, and
//! encodes the result as a job. A plan that has no work for a cluster, or cannot be sent, runs on
//! the client.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::extension::SessionStateExt;
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::cast::as_string_array;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::{collect, displayable, execute_stream};
use datafusion::prelude::{DataFrame, SessionContext};
use futures::{FutureExt, StreamExt, stream};

use super::Plan;
use super::cuts::stages;
use super::deferred::deferred;
use super::job::Job;
use super::partitioned::planning::Partitioner;
use super::scalar_subqueries::{scalar_subqueries, with_scalar_values};
use super::scheduler::Scheduler;
use super::shared_rows::{shared_tables, with_rows_in_memory};
use super::shipment::{Shipment, pack};
use super::stages::PartitionPreservedSides;
use super::tls::{ClusterTls, secure_session};
use crate::exec::pool_limit;
use crate::options::BroadcastJoinOptions;
use crate::planner::Notes;
use crate::planner::{PlanBroadcastJoins, UnpinJoins};
use crate::session::{SessionStateBuilderExt, rebuild};

/// Makes a session whose queries run on the Ballista cluster at `scheduler`, given as `host:port`.
///
/// Use it in place of Ballista's `SessionContext::remote_with_state`. It registers the extension,
/// and keeps the state's tables, rules, query planner and Ballista codecs. The scheduler and the
/// executors need [`ClusterConfigExt`](crate::ClusterConfigExt).
///
/// ```no_run
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion_broadcast_join::{connect_to_cluster, prelude::*};
///
/// # async fn run() -> datafusion::error::Result<()> {
/// let state = SessionStateBuilder::new().with_default_features().build();
/// let ctx = connect_to_cluster(state, "localhost:50050").await?;
/// ctx.register_parquet("hits", "/data/hits/", Default::default()).await?;
/// ctx.register_parquet("nets", "/data/nets/", Default::default()).await?;
/// ctx.sql("SELECT * FROM hits JOIN nets ON ip BETWEEN lo AND hi").await?.show().await
/// # }
/// ```
///
/// # Errors
///
/// If no scheduler answers within three seconds.
pub async fn connect_to_cluster(state: SessionState, scheduler: &str) -> Result<SessionContext> {
    let scheduler = Scheduler { address: scheduler.into() };
    scheduler.call(state.config(), None).await?;
    let local = Arc::clone(state.query_planner());
    let (old, mut state) = (state.clone(), state);
    // Or Ballista would put an empty catalog in the place of the one with the tables.
    let catalog = &old.config_options().catalog;
    state.config_mut().options_mut().catalog.create_default_catalog_and_schema &=
        old.catalog_list().catalog(&catalog.default_catalog).is_none();
    let mut state = state.upgrade_for_ballista(scheduler.url())?;
    state.config_mut().options_mut().catalog.clone_from(catalog);
    state.config_mut().options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery =
        old.config_options().optimizer.enable_physical_uncorrelated_scalar_subquery;
    // Ballista has put its own list of functions in place of the session's.
    for support in Notes::supports(old.config_options()).iter() {
        for function in support.support.functions() {
            old.udf(function.name())
                .into_iter()
                .try_for_each(|own| state.register_udf(own).map(drop))?;
        }
    }
    let planner = ClientPlanner { scheduler, local, stock: Arc::clone(state.query_planner()) };
    let state = rebuild(&state, |builder| {
        let mut builder = builder.with_broadcast_join().with_query_planner(Arc::new(planner));
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        for rule in std::mem::take(rules) {
            match rule.name() {
                PlanBroadcastJoins::NAME => {
                    rules.push(Arc::new(PlanBroadcastJoins { is_on_cluster: true }))
                }
                name if name == UnpinJoins.name() => {
                    rules.extend([rule, Arc::new(PartitionPreservedSides)])
                }
                _ => rules.push(rule),
            }
        }
        builder
    });
    Ok(SessionContext::new_with_state(state))
}

/// As [`connect_to_cluster`], with mutual TLS to the scheduler and to every executor.
///
/// It takes the place of an endpoint override in the state. Nothing is ever sent in plain text.
///
/// ```no_run
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion_broadcast_join::{ClusterTls, connect_to_cluster_with_tls};
///
/// # async fn run() -> datafusion::error::Result<()> {
/// let tls = ClusterTls::from_pem_files("client.pem", "client.key", "ca.pem")?;
/// let state = SessionStateBuilder::new().with_default_features().build();
/// let ctx = connect_to_cluster_with_tls(state, "localhost:50050", &tls).await?;
/// # Ok(())
/// # }
/// ```
///
/// # Errors
///
/// Also if either side refuses the other's certificate. The error says why.
pub async fn connect_to_cluster_with_tls(
    mut state: SessionState,
    scheduler: &str,
    tls: &ClusterTls,
) -> Result<SessionContext> {
    *state.config_mut() = secure_session(state.config().clone(), tls);
    connect_to_cluster(state, scheduler).await
}

/// What `EXPLAIN` says of the physical plan and its stages, since the frame's own physical plan only
/// reads a job's result. `None` unless the frame is a query in a cluster's session.
#[cfg_attr(not(feature = "files"), allow(dead_code))]
pub(crate) async fn plan_on_cluster(frame: DataFrame, analyze: bool) -> Result<Option<String>> {
    let (state, plan) = frame.into_parts();
    let planner: &dyn Any = state.query_planner().as_ref();
    if !planner.is::<ClientPlanner>()
        || matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_))
    {
        return Ok(None);
    }
    let mut parts = vec![];
    for batch in DataFrame::new(state, plan).explain(false, analyze)?.collect().await? {
        let (kinds, texts) = (as_string_array(batch.column(0))?, as_string_array(batch.column(1))?);
        let physical = kinds.iter().zip(texts).filter(|(kind, _)| *kind != Some("logical_plan"));
        parts.extend(physical.filter_map(|(_, text)| Some(format!("{}\n", text?.trim_end()))));
    }
    Ok(Some(parts.join("\n")))
}

/// In a session's extensions, it fails a job that Ballista would queue until an executor comes.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) struct NeedsExecutors;

#[derive(Clone, Debug)]
struct ClientPlanner {
    scheduler: Scheduler,
    /// The session's original planner.
    local: Arc<dyn QueryPlanner + Send + Sync>,
    /// Ballista's planner, for when the extension is switched off.
    stock: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl QueryPlanner for ClientPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        if let (LogicalPlan::Explain(explain), true) = (plan, is_enabled(session)) {
            return self.explain(plan, explain, session).await;
        }
        let state = session.as_any().downcast_ref::<SessionState>();
        let (Some(state), true) = (state, needs_earlier_jobs(plan)?) else {
            return self.distributed(plan, session).await;
        };
        // Those jobs run first, but not before the result is read.
        let schema = self.local.create_physical_plan(plan, session).await?.schema();
        let parts = Arc::new((self.clone(), plan.clone(), state.clone()));
        deferred(schema, move |context| {
            let parts = Arc::clone(&parts);
            Box::pin(async move {
                let (planner, plan, state) = &*parts;
                let plan = with_rows_in_memory(plan.clone(), state).await?;
                let plan = with_scalar_values(plan, planner, state).await?;
                execute_stream(planner.distributed(&plan, state).await?, context)
            })
        })
    }
}

fn is_enabled(session: &dyn Session) -> bool {
    BroadcastJoinOptions::of(session.config_options()).enabled
}

fn needs_earlier_jobs(plan: &LogicalPlan) -> Result<bool> {
    let is_run = !matches!(plan, LogicalPlan::Explain(_));
    Ok(is_run && !(shared_tables(plan)?.is_empty() && scalar_subqueries(plan)?.is_empty()))
}

fn partitioner<'a>(session: &dyn Session) -> Partitioner<'a> {
    Partitioner {
        partitions: session.config().target_partitions().max(2),
        memory_limit: pool_limit(&session.task_ctx()),
        run: None,
    }
}

impl ClientPlanner {
    async fn distributed(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        if !is_enabled(session) {
            return self.watched(self.stock.create_physical_plan(plan, session).await?, session);
        }
        let (query, is_analyzed) = match plan {
            LogicalPlan::Analyze(analyze) => (analyze.input.as_ref(), true),
            query => (query, false),
        };
        let physical = self.local.create_physical_plan(query, session).await?;
        let schema =
            if is_analyzed { Arc::clone(plan.schema().inner()) } else { physical.schema() };
        let run = |survey: Plan| {
            async move {
                let plan = match pack(&survey, session) {
                    Some(shipment) => self.job(shipment, survey.schema(), false, session)?,
                    None => survey,
                };
                collect(plan, session.task_ctx()).await
            }
            .boxed()
        };
        let partitioned = Partitioner { run: Some(&run), ..partitioner(session) }
            .rewrite(Arc::clone(&physical))
            .await?;
        match pack(&partitioned, session) {
            Some(shipment) => self.job(shipment, schema, is_analyzed, session),
            None if is_analyzed => self.local.create_physical_plan(plan, session).await,
            None => Ok(physical),
        }
    }

    fn job(
        &self,
        shipment: Shipment,
        schema: SchemaRef,
        is_analyzed: bool,
        session: &dyn Session,
    ) -> Result<Plan> {
        let (scheduler, physical_plan) = (self.scheduler.clone(), shipment.bytes.into());
        let job = Arc::new(Job { scheduler, physical_plan, schema: schema.clone(), is_analyzed });
        let scan = StreamingTableExec::try_new(schema, vec![job], None, [], false, None)?;
        self.watched(Arc::new(scan), session)
    }

    /// Fails where the job's first rows would never come, if the session has [`NeedsExecutors`].
    fn watched(&self, job: Plan, session: &dyn Session) -> Result<Plan> {
        if session.config().get_extension::<NeedsExecutors>().is_none() {
            return Ok(job);
        }
        let scheduler = self.scheduler.clone();
        deferred(job.schema(), move |context| {
            let (job, scheduler) = (Arc::clone(&job), scheduler.clone());
            Box::pin(async move {
                let mut rows = execute_stream(job, Arc::clone(&context))?;
                let first = tokio::select! {
                    first = rows.next() => first,
                    error = scheduler.deserted(context.session_config()) => return Err(error),
                };
                let (schema, rest) = (rows.schema(), first.is_some().then_some(rows));
                let rows = stream::iter(first).chain(stream::iter(rest).flatten());
                Ok(Box::pin(RecordBatchStreamAdapter::new(schema, rows)) as _)
            })
        })
    }

    /// Gives DataFusion's `EXPLAIN` rows, and one more with the stages that the scheduler will cut.
    async fn explain(
        &self,
        plan: &LogicalPlan,
        explain: &Explain,
        session: &dyn Session,
    ) -> Result<Plan> {
        let usual = self.local.create_physical_plan(plan, session).await?;
        let Ok(physical) = self.local.create_physical_plan(&explain.plan, session).await else {
            return Ok(usual);
        };
        let text = if !needs_earlier_jobs(&explain.plan)? {
            match pack(&partitioner(session).rewrite(physical).await?, session) {
                Some(Shipment { plan, .. }) => stages_of(plan, session)?,
                None => "none: the client runs this statement".into(),
            }
        } else {
            "not yet known: scalar subqueries and rows that are read twice are jobs that run first"
                .into()
        };
        let schema = usual.schema();
        let mut rows = collect(usual, session.task_ctx()).await?;
        let columns =
            ["distributed_plan", &text].map(|text| Arc::new(StringArray::from(vec![text])) as _);
        rows.push(RecordBatch::try_new(Arc::clone(&schema), columns.to_vec())?);
        Ok(MemorySourceConfig::try_new_exec(&[rows], schema, None)?)
    }
}

fn stages_of(plan: Plan, session: &dyn Session) -> Result<String> {
    let stages = stages(plan, session.config())?.into_iter().map(|(number, stage)| {
        format!("Stage {number}\n{}", displayable(stage.as_ref()).indent(false))
    });
    Ok(stages.collect())
}
