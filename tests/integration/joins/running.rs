//! Failures, cancellation, endless inputs and unusual polling.

use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlanProperties, collect, execute_stream};
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use futures::{StreamExt, TryStreamExt};

use crate::sources::{Then, register_numbers};
use crate::support::{Plan, metric, operator, plan, session, session_with, shown, sorted_rows};

/// Every row of `a` up to 2999 has one match; `b` has 2000 rows more.
const FULL_JOIN: &str =
    "SELECT /*+ BROADCAST(b) */ a.n, b.n FROM a FULL JOIN b ON a.n >= b.n AND a.n < b.n + 1";
const IN_MEMORY_AND_SPILLING: [usize; 2] = [1 << 30, 200_000];

async fn full_join(
    memory_limit: usize,
    probe_ends: [Then; 3],
    broadcast_end: Then,
) -> (SessionContext, Plan) {
    let config = SessionConfig::new().with_target_partitions(3).with_round_robin_repartition(false);
    let ctx = session_with(config, RuntimeEnvBuilder::new().with_memory_limit(memory_limit, 1.0));
    register_numbers(&ctx, "a", 2, &probe_ends);
    register_numbers(&ctx, "b", 10, &[broadcast_end]);
    let join = operator(&plan(&ctx, FULL_JOIN).await).unwrap();
    assert_eq!(join.output_partitioning().partition_count(), 3);
    (ctx, join)
}

fn assert_nothing_is_held(ctx: &SessionContext) {
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
    assert_eq!(ctx.runtime_env().disk_manager.used_disk_space(), 0);
}

#[tokio::test]
async fn partitions_run_one_after_another_in_any_order() {
    for (limit, spills) in IN_MEMORY_AND_SPILLING.into_iter().zip([false, true]) {
        let (ctx, join) = full_join(limit, [Then::End; 3], Then::End).await;
        let mut batches: Vec<RecordBatch> = vec![];
        for partition in [2, 0, 1] {
            batches.extend(
                join.execute(partition, ctx.task_ctx())
                    .unwrap()
                    .try_collect::<Vec<_>>()
                    .await
                    .unwrap(),
            );
        }
        let mut expected: Vec<String> = (0..5000)
            .map(|n| if n < 3000 { format!("{n} {n}") } else { format!("NULL {n}") })
            .collect();
        expected.sort();
        assert_eq!(sorted_rows(&batches), expected);
        assert_eq!(metric(&join, "spill_count") > 0, spills);
        assert_nothing_is_held(&ctx);
    }
}

#[tokio::test]
async fn a_partition_that_stalls_or_is_dropped_holds_up_no_other() {
    for limit in IN_MEMORY_AND_SPILLING {
        let (ctx, join) = full_join(limit, [Then::End; 3], Then::End).await;
        let [mut stalled, dropped, last] =
            [0, 1, 2].map(|partition| join.execute(partition, ctx.task_ctx()).unwrap());
        _ = futures::poll!(stalled.next());
        drop(dropped);
        let rows = sorted_rows(&last.try_collect::<Vec<_>>().await.unwrap());
        // No broadcast row may come out alone for want of the dropped partition's rows.
        let mut alone = rows.iter().filter_map(|row| row.strip_prefix("NULL "));
        assert!(alone.all(|n| n.parse::<u32>().unwrap() >= 3000));
        assert!(rows.len() >= 500);
        drop(stalled);
        assert_nothing_is_held(&ctx);
    }
}

#[tokio::test]
async fn an_error_or_panic_in_either_input_reaches_every_partition() {
    for limit in IN_MEMORY_AND_SPILLING {
        for (then, message) in
            [(Then::Fail, "the source failed"), (Then::Panic, "the source panicked")]
        {
            for (probe, broadcast) in [(then, Then::End), (Then::End, then)] {
                let (ctx, join) = full_join(limit, [probe, Then::End, Then::End], broadcast).await;
                for partition in 0..3 {
                    let result = join
                        .execute(partition, ctx.task_ctx())
                        .unwrap()
                        .try_collect::<Vec<_>>()
                        .await;
                    assert!(result.unwrap_err().to_string().contains(message));
                }
                assert_nothing_is_held(&ctx);
            }
        }
    }
}

/// On one thread, the timer can fire only if the join yields.
#[tokio::test]
async fn a_loop_that_finds_nothing_yields_and_can_be_dropped() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    let sql = "SELECT * FROM range(200000) a JOIN range(200000) b ON (a.value * b.value) % 7 = 9";
    let join = plan(&ctx, sql).await;
    let mut rows = execute_stream(join.clone(), ctx.task_ctx()).unwrap();
    while metric(&join, "candidates") == 0 {
        assert!(tokio::time::timeout(Duration::from_millis(5), rows.next()).await.is_err());
    }
    drop(rows);
    assert!(metric(&join, "candidates") < 8192 * 200_000, "it ran a whole batch without yielding");
    assert_nothing_is_held(&ctx);
}

#[tokio::test]
async fn dropping_the_stream_during_the_build_frees_everything() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    register_numbers(&ctx, "b", 600, &[Then::End]);
    let probed = register_numbers(&ctx, "a", 1, &[Then::End]);
    let join = plan(&ctx, FULL_JOIN).await;
    let mut rows = execute_stream(join.clone(), ctx.task_ctx()).unwrap();
    // The build starts in the poll that reads the first probe batch.
    while probed.load(Ordering::Relaxed) == 0 {
        tokio::task::yield_now().await;
        assert!(futures::poll!(rows.next()).is_pending());
    }
    assert!(ctx.runtime_env().memory_pool.reserved() > 0);
    drop(rows);
    assert_nothing_is_held(&ctx);
}

#[tokio::test]
async fn a_limit_stops_a_dense_join_early() {
    let ctx = session();
    let join = plan(
        &ctx,
        "SELECT * FROM range(100000) a JOIN range(100000) b ON a.value < b.value LIMIT 10",
    )
    .await;
    assert_eq!(sorted_rows(&collect(join.clone(), ctx.task_ctx()).await.unwrap()).len(), 10);
    assert!(metric(&join, "matches") < 1_000_000);
}

#[tokio::test]
async fn a_plan_that_runs_again_starts_afresh() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    ctx.sql("CREATE TABLE t (n INT) AS VALUES (1), (2)").await.unwrap();
    let join = plan(&ctx, "SELECT * FROM t a FULL JOIN t b ON a.n < b.n").await;
    for plan in [join.clone(), join.clone(), reset_plan_states(join).unwrap()] {
        assert_eq!(
            sorted_rows(&collect(plan, ctx.task_ctx()).await.unwrap()),
            ["1 2", "2 NULL", "NULL 1"]
        );
    }
}

#[tokio::test]
async fn an_endless_side_streams_even_if_it_is_hinted() {
    let ctx = session();
    register_numbers(&ctx, "endless", 0, &[Then::GoOnForever]);
    let sql =
        "SELECT /*+ BROADCAST(endless) */ n FROM range(1) JOIN endless ON n > value + 2000 LIMIT 3";
    let join = plan(&ctx, sql).await;
    assert_eq!(shown(&join, "broadcast").as_deref(), Some("left (auto)"));
    assert_eq!(sorted_rows(&collect(join, ctx.task_ctx()).await.unwrap()).len(), 3);
}

#[tokio::test]
async fn an_endless_probe_side_is_an_error_if_the_other_spills() {
    let ctx = session_with(
        SessionConfig::new().with_target_partitions(1),
        RuntimeEnvBuilder::new().with_memory_limit(100_000, 1.0),
    );
    register_numbers(&ctx, "endless", 0, &[Then::GoOnForever]);
    let join = plan(&ctx, "SELECT n FROM endless JOIN range(20000) ON n < value").await;
    assert!(
        collect(join, ctx.task_ctx())
            .await
            .unwrap_err()
            .to_string()
            .contains("the other side never ends")
    );
}

#[tokio::test]
async fn a_broadcast_side_that_does_not_arrive_times_out() {
    for condition in ["n < value", "n = value"] {
        let ctx = session();
        ctx.sql("SET broadcast_join.timeout = '20ms'").await.unwrap();
        register_numbers(&ctx, "slow", 1, &[Then::End, Then::Hang]);
        let sql = format!("SELECT /*+ BROADCAST(slow) */ * FROM range(5) JOIN slow ON {condition}");
        let error =
            ctx.sql_with_hints(&sql).await.unwrap().collect().await.unwrap_err().to_string();
        assert!(
            error.contains("broadcast_join.timeout (20ms)") && error.contains("NO_BROADCAST"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_side_without_statistics_is_broadcast_only_against_a_large_one() {
    let billion = "(SELECT a.value FROM thousand a, thousand b, thousand c)";
    for (known, side) in [("thousand", "left (auto)"), (billion, "right (auto)")] {
        let ctx = session();
        register_numbers(&ctx, "unknown", 1, &[Then::End]);
        ctx.sql("CREATE TABLE thousand AS SELECT value FROM range(1000)").await.unwrap();
        let join = plan(&ctx, &format!("SELECT * FROM {known} JOIN unknown ON value < n")).await;
        assert_eq!(shown(&join, "broadcast").as_deref(), Some(side));
    }
}

#[tokio::test]
async fn an_index_that_filters_poorly_gives_way_to_the_loop() {
    for (reach, loops) in [(200, true), (3, false)] {
        let ctx = session();
        let sql = format!(
            "SELECT count(*) FROM range(600) a JOIN range(400) b ON abs(a.value - b.value) < {reach}"
        );
        let join = plan(&ctx, &sql).await;
        let expected =
            (0..600i32).flat_map(|a| (0..400).filter(move |b| (a - b).abs() < reach)).count();
        assert_eq!(
            sorted_rows(&collect(join.clone(), ctx.task_ctx()).await.unwrap()),
            [expected.to_string()]
        );
        assert_eq!(metric(&join, "candidates") == 600 * 400, loops);
    }
}

#[tokio::test]
async fn of_several_indexes_the_one_that_filters_best_is_built() {
    let ctx = session();
    let side = "(SELECT value AS n, repeat('x', value % 2) AS s FROM range(3000))";
    let sql = format!(
        "SELECT count(*) FROM {side} a JOIN {side} b ON starts_with(a.s, b.s) AND abs(a.n - b.n) < 1"
    );
    let join = plan(&ctx, &sql).await;
    assert_eq!(sorted_rows(&collect(join.clone(), ctx.task_ctx()).await.unwrap()), ["3000"]);
    assert_eq!((shown(&join, "index").as_deref(), metric(&join, "built_text")), (Some("text"), 0));
    assert!(metric(&join, "candidates") < 10_000 && metric(&join, "index_bytes") > 0);
}
