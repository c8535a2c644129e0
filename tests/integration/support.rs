//! Sessions, and ways to look at plans and results.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;

pub type Plan = Arc<dyn ExecutionPlan>;

pub const OPERATOR: &str = "BroadcastNestedLoopJoinExec";

pub fn session() -> SessionContext {
    session_with(SessionConfig::new().with_target_partitions(3), RuntimeEnvBuilder::new())
}

pub fn session_with(config: SessionConfig, runtime: RuntimeEnvBuilder) -> SessionContext {
    let builder = SessionStateBuilder::new().with_config(config).with_default_features();
    let builder = builder.with_runtime_env(runtime.build_arc().unwrap());
    SessionContext::new_with_state(builder.with_broadcast_join().build())
}

/// Deals slices of `chunk_rows` rows out to the partitions in turn.
pub fn register(
    ctx: &SessionContext,
    name: &str,
    rows: &RecordBatch,
    chunk_rows: usize,
    partitions: usize,
) {
    let mut dealt = vec![vec![]; partitions];
    for (nth, start) in (0..rows.num_rows()).step_by(chunk_rows).enumerate() {
        dealt[nth % partitions].push(rows.slice(start, chunk_rows.min(rows.num_rows() - start)));
    }
    ctx.register_table(name, Arc::new(MemTable::try_new(rows.schema(), dealt).unwrap())).unwrap();
}

pub async fn plan(ctx: &SessionContext, sql: &str) -> Plan {
    let frame = ctx.sql_with_hints(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    frame.create_physical_plan().await.unwrap_or_else(|error| panic!("{sql}: {error}"))
}

/// The rows as text, sorted.
pub async fn run(ctx: &SessionContext, sql: &str) -> Vec<String> {
    let batches = collect(plan(ctx, sql).await, ctx.task_ctx()).await;
    sorted_rows(&batches.unwrap_or_else(|error| panic!("{sql}: {error}")))
}

/// The rows, and the plan with its metrics.
pub async fn executed(ctx: &SessionContext, sql: &str) -> (Vec<String>, Plan) {
    let plan = plan(ctx, sql).await;
    (sorted_rows(&collect(plan.clone(), ctx.task_ctx()).await.unwrap()), plan)
}

pub fn sorted_rows(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::default().with_null("NULL");
    let mut rows = vec![];
    for batch in batches {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap());
        let columns: Vec<_> = columns.collect();
        let row =
            |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>();
        rows.extend((0..batch.num_rows()).map(|at| row(at).join(" ")));
    }
    rows.sort();
    rows
}

pub fn explain(plan: &Plan) -> String {
    displayable(plan.as_ref()).indent(true).to_string()
}

/// The topmost of our operators.
pub fn operator(plan: &Plan) -> Option<Plan> {
    if plan.name() == OPERATOR {
        Some(plan.clone())
    } else {
        plan.children().into_iter().find_map(operator)
    }
}

/// A field of our operator's `EXPLAIN` line.
pub fn shown(plan: &Plan, field: &str) -> Option<String> {
    let line = displayable(operator(plan)?.as_ref()).one_line().to_string();
    Some(line.split_once(&format!(" {field}="))?.1.split([',', '\n']).next()?.into())
}

pub fn metric(plan: &Plan, name: &str) -> usize {
    let metrics = operator(plan).and_then(|join| join.metrics()).unwrap_or_default();
    metrics
        .iter()
        .filter(|metric| metric.value().name() == name)
        .map(|metric| metric.value().as_usize())
        .sum()
}
