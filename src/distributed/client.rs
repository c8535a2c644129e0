//! The client's session, which plans a query locally and runs it on a cluster.
//!
//! Its query planner makes the usual physical plan, puts shuffles under the partitioned joins, and
//! encodes the result as a job. A plan that has no work for a cluster, or cannot be sent, runs on
//! the client.

use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::extension::SessionStateExt;
use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use super::Plan;
use super::job::{Job, Scheduler};
use super::partitioned::planning::Partitioner;
use super::shipment::{Shipment, pack};
use super::stages::PartitionPreservedSides;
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
    let (old, mut state) = (state.clone(), state.upgrade_for_ballista(scheduler.url())?);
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

#[derive(Debug)]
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
        if !BroadcastJoinOptions::of(session.config_options()).enabled {
            return self.stock.create_physical_plan(plan, session).await;
        }
        let (query, is_analyzed) = match plan {
            LogicalPlan::Explain(explain) => return self.explain(plan, explain, session).await,
            LogicalPlan::Analyze(analyze) => (analyze.input.as_ref(), true),
            query => (query, false),
        };
        let physical = self.local.create_physical_plan(query, session).await?;
        let schema =
            if is_analyzed { Arc::clone(plan.schema().inner()) } else { physical.schema() };
        let run = |survey: Plan| {
            async move {
                let plan = match pack(&survey, session) {
                    Some(shipment) => self.job(shipment, survey.schema(), false)?,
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
            Some(shipment) => self.job(shipment, schema, is_analyzed),
            None if is_analyzed => self.local.create_physical_plan(plan, session).await,
            None => Ok(physical),
        }
    }
}

fn partitioner<'a>(session: &dyn Session) -> Partitioner<'a> {
    Partitioner {
        partitions: session.config().target_partitions().max(2),
        memory_limit: pool_limit(&session.task_ctx()),
        run: None,
    }
}

impl ClientPlanner {
    fn job(&self, shipment: Shipment, schema: SchemaRef, is_analyzed: bool) -> Result<Plan> {
        let (scheduler, physical_plan) = (self.scheduler.clone(), shipment.bytes.into());
        let job = Arc::new(Job { scheduler, physical_plan, schema: schema.clone(), is_analyzed });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![job], None, [], false, None)?))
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
        let text = match pack(&partitioner(session).rewrite(physical).await?, session) {
            Some(Shipment { plan, .. }) => stages_of(plan, session)?,
            None => "none: the client runs this statement".into(),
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
    let stages = DefaultDistributedPlanner::new()
        .plan_query_stages(&"explain".to_string().into(), plan, session.config_options())
        .map_err(|cause| exec_datafusion_err!("{cause}"))?;
    let stages = stages.iter().map(|stage| {
        format!("Stage {}\n{}", stage.stage_id(), displayable(stage.as_ref()).indent(false))
    });
    Ok(stages.collect())
}
