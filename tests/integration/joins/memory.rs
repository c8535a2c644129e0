//! Memory limits, and inputs or conditions that are very large.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use datafusion::common::{DFSchema, JoinType};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::*;
use futures::TryStreamExt;

use crate::support::{metric, operator, plan, register, run, session, session_with, sorted_rows};

const WIDE_JOIN: &str = "SELECT /*+ BROADCAST(b) */ count(*), count(a.value), sum(length(text)) \
    FROM range(0, 30000, 2) a FULL JOIN (SELECT value AS lo, lpad(value::TEXT, 40, '.') AS text FROM range(20000)) b \
    ON a.value BETWEEN lo AND lo + 1";

fn limited() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_memory_limit(1 << 20, 1.0)
}

#[tokio::test]
async fn a_side_larger_than_the_pool_spills_under_either_kind_of_pool() {
    let fair = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(FairSpillPool::new(2 << 20)));
    for runtime in [limited(), fair] {
        let ctx = session_with(SessionConfig::new().with_target_partitions(2), runtime);
        let join = plan(&ctx, WIDE_JOIN).await;
        let rows = sorted_rows(&collect(join.clone(), ctx.task_ctx()).await.unwrap());
        // Each of the 20,000 has one match, and the even numbers above them have none, but for 20,000.
        assert_eq!(rows, ["24999 24999 800000"]);
        assert!(metric(&join, "spilled_rows") > 20_000 && metric(&join, "built_interval") > 2);
        assert_eq!(ctx.runtime_env().disk_manager.used_disk_space(), 0);
    }
}

#[tokio::test]
async fn without_room_on_disk_the_error_names_the_cause_and_the_settings() {
    let disabled = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let full = DiskManagerBuilder::default().with_max_temp_directory_size(10_000);
    for (disk, cause) in [(disabled, "disabled"), (full, "exceeded")] {
        let ctx = session_with(
            SessionConfig::new().with_target_partitions(1),
            limited().with_disk_manager_builder(disk),
        );
        let error =
            collect(plan(&ctx, WIDE_JOIN).await, ctx.task_ctx()).await.unwrap_err().to_string();
        assert!(
            error.contains(cause) && error.contains("datafusion.runtime.memory_limit"),
            "{error}"
        );
        assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
        assert_eq!(ctx.runtime_env().disk_manager.used_disk_space(), 0);
    }
}

#[tokio::test]
async fn one_row_with_a_million_matches_gives_bounded_batches() {
    let ctx = session();
    let sql =
        "SELECT /*+ BROADCAST(b) */ * FROM range(1) a JOIN range(1000000) b ON a.value <= b.value";
    let batches = collect(operator(&plan(&ctx, sql).await).unwrap(), ctx.task_ctx()).await.unwrap();
    assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), 1_000_000);
    assert!(batches.iter().all(|batch| batch.num_rows() <= 8192));
}

#[tokio::test]
#[ignore = "holds over 2 GiB of strings"]
async fn more_strings_than_one_array_can_hold() {
    let ctx = session();
    let chunk = |first: i64| {
        let numbers = Arc::new(Int64Array::from_iter_values(first..first + 1000)) as ArrayRef;
        let texts = Arc::new(StringArray::from_iter_values((0..1000).map(|_| "x".repeat(10_000))))
            as ArrayRef;
        RecordBatch::try_from_iter([("n", numbers), ("text", texts)]).unwrap()
    };
    let table = ctx.read_batches((0..230).map(|nth| chunk(nth * 1000))).unwrap();
    ctx.register_table("b", table.into_view()).unwrap();
    let sql = "SELECT /*+ BROADCAST(b) */ text FROM range(200000) RIGHT JOIN b ON value BETWEEN n AND n + 0.5";
    let rows = execute_stream(plan(&ctx, sql).await, ctx.task_ctx()).unwrap();
    let bytes = |batch: &RecordBatch| {
        batch["text"].as_string::<i32>().iter().flatten().map(str::len).sum::<usize>()
    };
    assert_eq!(
        rows.try_fold(0, async |sum, batch| Ok(sum + bytes(&batch))).await.unwrap(),
        2_300_000_000
    );
}

/// The join is built as a physical plan, so that the stack in use is ours and not the SQL planner's.
#[tokio::test]
async fn thousands_of_terms_and_deep_nesting_overflow_no_stack() {
    use datafusion::logical_expr::Operator::{And, Eq, Lt, Or, Plus};
    use datafusion::physical_expr::PhysicalExprRef;
    use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
    use datafusion::physical_plan::joins::NestedLoopJoinExec;
    use datafusion::physical_plan::joins::utils::JoinFilter;

    let ctx = session();
    let numbers = |name| {
        RecordBatch::try_from_iter([(name, Arc::new(Int64Array::from_iter_values(0..20)) as _)])
            .unwrap()
    };
    register(&ctx, "a", &numbers("x"), 20, 1);
    register(&ctx, "b", &numbers("y"), 20, 1);
    let binary =
        |left, operator, right| Arc::new(BinaryExpr::new(left, operator, right)) as PhysicalExprRef;
    let (x, y): (PhysicalExprRef, PhysicalExprRef) =
        (Arc::new(Column::new("x", 0)), Arc::new(Column::new("y", 1)));
    let term = |operator, n: i64| binary(x.clone(), operator, binary(y.clone(), Plus, lit(n)));
    let any = (1..3000).fold(term(Eq, 0), |all, n| binary(all, Or, term(Eq, n)));
    let all = (2..3000).fold(term(Lt, 1), |all, n| binary(all, And, term(Lt, n)));
    let nested = (2..60).fold(term(Lt, 1), |inner, n| {
        binary(binary(inner, Or, term(Eq, n * 99)), And, term(Lt, n))
    });
    for (condition, expected) in [(any, 210), (all, 210), (nested, 210)] {
        let (a, b) = (plan(&ctx, "SELECT * FROM a").await, plan(&ctx, "SELECT * FROM b").await);
        let schema =
            DFSchema::try_from(a.schema()).unwrap().join(&b.schema().try_into().unwrap()).unwrap();
        let filter = JoinFilter::new(
            condition,
            JoinFilter::build_column_indices(vec![0], vec![0]),
            schema.inner().clone(),
        );
        let join = Arc::new(
            NestedLoopJoinExec::try_new(a, b, Some(filter), &JoinType::Inner, None).unwrap(),
        );
        let state = ctx.state();
        let rule = state
            .physical_optimizers()
            .iter()
            .find(|rule| rule.name() == "broadcast_join")
            .unwrap();
        let join = operator(&rule.optimize(join, state.config_options()).unwrap()).unwrap();
        assert_eq!(sorted_rows(&collect(join, ctx.task_ctx()).await.unwrap()).len(), expected);
    }
    let terms: Vec<String> = (0..200).map(|n| format!("x = y + {n}")).collect();
    assert_eq!(
        run(&ctx, &format!("SELECT count(*) FROM a JOIN b ON {}", terms.join(" OR "))).await,
        ["210"]
    );
}
