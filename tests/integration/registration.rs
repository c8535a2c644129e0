//! Registration adds to a session and takes nothing away.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::{SchemaProvider, Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{ColumnarValue, LogicalPlan, ScalarUDF, Volatility};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use datafusion_broadcast_join::{BroadcastJoinOptions, BroadcastMode};

use crate::support::{Plan, explain, plan, run, session, shown};

/// An application's rule or planner, which counts its calls.
#[derive(Debug, Default)]
struct Counter(AtomicUsize);

impl OptimizerRule for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        self.0.fetch_add(1, Relaxed);
        Ok(Transformed::no(plan))
    }
}

impl PhysicalOptimizerRule for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        self.0.fetch_add(1, Relaxed);
        Ok(plan)
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[async_trait]
impl QueryPlanner for Counter {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        self.0.fetch_add(1, Relaxed);
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

fn always_seven(name: &str, arguments: Vec<DataType>) -> ScalarUDF {
    let seven =
        Arc::new(|_: &[ColumnarValue]| Ok(ColumnarValue::Scalar(ScalarValue::Int64(Some(7)))));
    create_udf(name, arguments, DataType::Int64, Volatility::Immutable, seven)
}

#[tokio::test]
async fn the_applications_rules_functions_settings_and_planner_stay() {
    for on_builder in [true, false] {
        let counters: [Arc<Counter>; 3] = Default::default();
        let builder = SessionStateBuilder::new()
            .with_config(SessionConfig::new().with_batch_size(77))
            .with_default_features()
            .with_optimizer_rule(counters[0].clone())
            .with_physical_optimizer_rule(counters[1].clone())
            .with_query_planner(counters[2].clone());
        let ctx = SessionContext::new_with_state(
            if on_builder { builder.with_broadcast_join() } else { builder }.build(),
        );
        // This is also an alias of a built-in function.
        ctx.register_udf(always_seven("length", vec![DataType::Utf8]));
        ctx.sql("CREATE TABLE t (n BIGINT) AS VALUES (1), (9)").await.unwrap();
        let id = ctx.session_id();
        ctx.enable_broadcast_join();

        counters.iter().for_each(|counter| counter.0.store(0, Relaxed));
        let sql = "SELECT /*+ BROADCAST(a) */ a.n, length('') FROM t a JOIN t b ON a.n < b.n";
        assert_eq!(shown(&plan(&ctx, sql).await, "broadcast").as_deref(), Some("left (hint)"));
        assert_eq!(run(&ctx, sql).await, ["1 7"]);
        assert!(counters.iter().all(|counter| counter.0.load(Relaxed) > 0));
        assert_eq!((ctx.state().session_id(), ctx.copied_config().batch_size()), (id.as_str(), 77));
    }
}

#[tokio::test]
async fn a_function_with_a_built_ins_name_is_not_taken_for_it() {
    let ctx = session();
    ctx.register_udf(always_seven("abs", vec![DataType::Int64]));
    assert_eq!(
        run(
            &ctx,
            "SELECT count(*) FROM range(30) a JOIN range(30) b ON abs(a.value - b.value) < 8"
        )
        .await,
        ["900"]
    );
}

#[tokio::test]
async fn registering_twice_changes_nothing() {
    let mut options = BroadcastJoinOptions::default();
    options.mode = BroadcastMode::Left;
    let builder =
        SessionStateBuilder::new().with_config(SessionConfig::new().with_option_extension(options));
    let once = builder.with_default_features().with_broadcast_join().build();
    let twice = SessionStateBuilder::new_from_existing(once.clone()).with_broadcast_join().build();
    let ctx = SessionContext::new_with_state(twice).enable_broadcast_join();
    assert_eq!(ctx.state().optimizers().len(), once.optimizers().len());
    assert_eq!(ctx.state().physical_optimizers().len(), once.physical_optimizers().len());
    let join = plan(&ctx, "SELECT * FROM range(3) a JOIN range(3) b ON a.value < b.value").await;
    assert_eq!(shown(&join, "broadcast").as_deref(), Some("left (setting)"));
}

#[tokio::test]
async fn warnings_come_back_as_values() {
    let sql = "SELECT /*+ BROADCAST(a) */ * FROM range(3) a JOIN range(3) b ON a.value < b.value";
    let (frame, warnings) = SessionContext::new().sql_with_hint_warnings(sql).await.unwrap();
    assert_eq!(frame.count().await.unwrap(), 3);
    assert_eq!(warnings.iter().map(|warning| warning.hint()).collect::<Vec<_>>(), ["BROADCAST(a)"]);
    assert!(warnings[0].reason().contains("not registered"));
}

#[tokio::test]
async fn a_hint_blocks_no_pushdown_and_works_in_copy() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let file = folder.path().join("wide.parquet").display().to_string();
    let copy = format!(
        "COPY (SELECT /*+ BROADCAST(a) */ a.value AS x, b.value AS y, 1 AS unused FROM range(9) a JOIN range(9) b ON a.value < b.value) TO '{file}'"
    );
    assert_eq!(shown(&plan(&ctx, &copy).await, "broadcast").as_deref(), Some("left (hint)"));
    assert_eq!(run(&ctx, &copy).await, ["36"]);
    ctx.register_parquet("wide", &file, ParquetReadOptions::new()).await.unwrap();
    for (query, pushed) in [
        (
            "x FROM range(5) JOIN wide ON value < x WHERE y > 3",
            "projection=[x, y], file_type=parquet, predicate=y@1 > 3",
        ),
        ("x FROM wide LEFT JOIN range(5) ON value < x LIMIT 2", "projection=[x], limit=2"),
    ] {
        let plan = explain(&plan(&ctx, &format!("SELECT /*+ BROADCAST(wide) */ {query}")).await);
        assert!(plan.contains("(hint)") && plan.contains(pushed), "{plan}");
    }
}

#[derive(Debug)]
struct SlowSchema(Arc<dyn TableProvider>);

#[async_trait]
impl SchemaProvider for SlowSchema {
    fn table_names(&self) -> Vec<String> {
        vec!["t".into()]
    }

    async fn table(&self, _: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        tokio::task::yield_now().await;
        Ok(Some(self.0.clone()))
    }

    fn table_exist(&self, _: &str) -> bool {
        true
    }
}

#[tokio::test]
async fn the_table_function_works_in_plain_sql_and_refuses_a_slow_catalog() {
    let ctx = session();
    let table = ctx.sql("SELECT * FROM range(3)").await.unwrap().into_view();
    ctx.catalog("datafusion")
        .unwrap()
        .register_schema("slow", Arc::new(SlowSchema(table)))
        .unwrap();
    let error = ctx.sql("SELECT * FROM broadcast(slow.t)").await.unwrap_err().to_string();
    assert!(error.contains("needs a catalog that answers at once"), "{error}");

    let sql = "WITH t AS (SELECT * FROM slow.t) SELECT * FROM broadcast(t) JOIN range(2) r ON t.value < r.value";
    let join = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    assert_eq!(shown(&join, "broadcast").as_deref(), Some("left (hint)"));
}
