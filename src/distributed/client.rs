//! A session that plans here and runs on a cluster.

use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::extension::{SessionConfigExt, SessionStateExt};
use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::SessionContext;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};

use super::Plan;
use super::codec::PhysicalCodec;
use super::job::{Job, Scheduler};
use super::stages::{Limits, PartitionPreservedSides, for_tasks};
use crate::SessionStateBuilderExt;
use crate::options::BroadcastJoinOptions;
use crate::planner::{PlanBroadcastJoins, UnpinJoins};
use crate::session::rebuild;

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
    let state = state.upgrade_for_ballista(scheduler.url())?;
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
    local: Arc<dyn QueryPlanner + Send + Sync>,
    /// Ballista's, for when the extension is switched off.
    stock: Arc<dyn QueryPlanner + Send + Sync>,
}

/// A plan for tasks, and its bytes.
struct Shipment {
    plan: Plan,
    bytes: Vec<u8>,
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
        match pack(&physical, session) {
            Some(Shipment { bytes, .. }) => {
                let scheduler = self.scheduler.clone();
                Job { scheduler, physical_plan: bytes.into(), schema, is_analyzed }.into_plan()
            }
            None if is_analyzed => self.local.create_physical_plan(plan, session).await,
            None => Ok(physical),
        }
    }
}

impl ClientPlanner {
    /// DataFusion's rows, and one more with the stages that the scheduler will cut.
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
        let text = match pack(&physical, session) {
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

/// `None` if the client is to run the plan: it has no file and no join, or cannot be sent.
fn pack(plan: &Plan, session: &dyn Session) -> Option<Shipment> {
    let is_work = |node: &Plan| {
        let scan = node.downcast_ref::<DataSourceExec>();
        let reads_files = scan.is_some_and(|scan| scan.data_source().is::<FileScanConfig>());
        Ok(reads_files || node.name().contains("Join"))
    };
    if !plan.exists(is_work).ok()? {
        return None;
    }
    let warn = |cause: &_| log::warn!("the client runs this statement, not the cluster: {cause}");
    try_to_pack(Arc::clone(plan), session)
        .map_err(|cause| cause.find_root().message().to_string())
        .inspect_err(warn)
        .ok()
}

fn try_to_pack(plan: Plan, session: &dyn Session) -> Result<Shipment> {
    let memory = match session.runtime_env().memory_pool.memory_limit() {
        MemoryLimit::Finite(bytes) => Some(bytes),
        _ => None,
    };
    let timeout = BroadcastJoinOptions::of(session.config_options()).timeout;
    let plan = for_tasks(plan, Limits { memory, timeout })?;
    let codec = PhysicalCodec { inner: session.config().ballista_physical_extension_codec() };
    let bytes =
        physical_plan_to_bytes_with_extension_codec(Arc::clone(&plan), &codec).map_err(|_| {
            exec_datafusion_err!("Ballista cannot send {}", unsendable(&plan, &codec).name())
        })?;
    // The scheduler may hand an executor the plans of two tasks in one message.
    let most = session.config().ballista_grpc_client_max_message_size() / 2;
    if bytes.len() > most {
        return exec_err!(
            "its tables in memory are larger than {} MiB; save them as Parquet",
            most >> 20
        );
    }
    let received =
        physical_plan_from_bytes_with_extension_codec(&bytes, &session.task_ctx(), &codec)?;
    match first_change(&plan, &received) {
        Some(name) => exec_err!("Ballista cannot send {name} unchanged"),
        None => Ok(Shipment { plan, bytes: bytes.into() }),
    }
}

/// The lowest node that cannot be encoded.
fn unsendable<'a>(plan: &'a Plan, codec: &PhysicalCodec) -> &'a Plan {
    let fails = |input: &&Plan| {
        physical_plan_to_bytes_with_extension_codec(Arc::clone(input), codec).is_err()
    };
    plan.children().into_iter().find(fails).map_or(plan, |input| unsendable(input, codec))
}

/// DataFusion's codec drops a few details, such as some empty projections, without an error.
fn first_change<'a>(sent: &'a Plan, received: &Plan) -> Option<&'a str> {
    let outline = |plan: &Plan| {
        let types: Vec<_> = plan.schema().fields().iter().map(|f| f.data_type().clone()).collect();
        (plan.name().to_owned(), types, plan.fetch(), plan.children().len())
    };
    // It arrives with the right schema, and then yields a column too many.
    let is_bare_series = sent.is::<LazyMemoryExec>() && sent.schema().fields().is_empty();
    let is_changed = is_bare_series || outline(sent) != outline(received);
    if is_changed {
        return Some(sent.name());
    }
    let mut inputs = sent.children().into_iter().zip(received.children());
    let is_union = sent.is::<UnionExec>();
    inputs.find_map(|(sent, received)| {
        let change = first_change(sent, received)?;
        // A decoded union may cast an input once more, to make it nullable.
        match received.downcast_ref::<ProjectionExec>().filter(|_| is_union) {
            Some(cast) => first_change(sent, cast.input()),
            None => Some(change),
        }
    })
}
