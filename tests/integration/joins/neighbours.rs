//! What the data decides, and what the operator gives to the plan around it.

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use tempfile::TempDir;

use crate::sources::{Then, register_numbers};
use crate::support::{Plan, executed, explain, metric, operator, plan, run, session, session_with};

#[tokio::test]
async fn the_side_that_turns_out_smaller_is_held() {
    let (ctx, large) = (session(), "range(200000)");
    for small in [
        "range(5)",
        "(SELECT value FROM range(300000) WHERE value % 300000 < 5)",
        "(SELECT DISTINCT value % 5 AS value FROM range(300000))",
        "(SELECT unnest(range(0, 5)) AS value)",
    ] {
        for (left, right, held) in [(small, large, "held_left"), (large, small, "held_right")] {
            let sql = format!(
                "SELECT count(*) FROM {left} a JOIN {right} b ON abs(a.value - b.value) < 1"
            );
            let (rows, plan) = executed(&ctx, &sql).await;
            assert_eq!((rows, metric(&plan, held)), (vec!["5".into()], 5), "{sql}");
        }
    }
}

#[tokio::test]
async fn only_large_groups_get_a_second_index() {
    for (groups, built) in [(20_000, "built_hash"), (4, "built_sorted")] {
        let side = format!("(SELECT value % {groups} AS k, value AS x FROM range(20000))");
        let sql = format!(
            "SELECT count(*) FROM {side} a LEFT SEMI JOIN {side} b ON a.k = b.k AND a.x <= b.x"
        );
        let (rows, plan) = executed(&session(), &sql).await;
        assert_eq!((rows, metric(&plan, built)), (vec!["20000".into()], 1), "{sql}");
    }
}

#[tokio::test]
async fn a_limit_does_not_wait_for_an_index() {
    let sql = "SELECT * FROM range(90000) a JOIN range(50000) b ON a.value <= b.value LIMIT 3";
    let (rows, plan) = executed(&session(), sql).await;
    assert_eq!((rows.len(), metric(&plan, "built_sorted")), (3, 0));
}

#[tokio::test]
async fn inner_joins_are_ordered_so_that_a_condition_links_each_pair() {
    let sql = "SELECT * FROM range(3) a, range(10, 13) b, (SELECT 1 AS x, 11 AS y FROM range(1)) f \
               WHERE f.x < a.value AND f.y > b.value";
    let (rows, plan) = executed(&session(), sql).await;
    assert_eq!(rows, ["2 10 1 11"]);
    assert!(!explain(&plan).contains("CrossJoin"), "{}", explain(&plan));
}

/// `f` has the numbers below 10,000 in order, in row groups of 100, and then NULL.
async fn with_sorted_file() -> (SessionContext, TempDir) {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("f.parquet").display().to_string();
    let numbers = "SELECT nullif(value, 10000) AS x, value % 7 AS k FROM range(10001)";
    run(&ctx, &format!("COPY ({numbers}) TO '{path}' OPTIONS ('format.max_row_group_size' 100)"))
        .await;
    ctx.register_parquet("f", &path, Default::default()).await.unwrap();
    run(&ctx, "CREATE TABLE r (lo BIGINT, hi BIGINT) AS VALUES (10, 19), (5010, 5019), (NULL, 4), (9990, NULL)").await;
    (ctx, folder)
}

fn rows_scanned(plan: &Plan) -> usize {
    match plan.children()[..] {
        [] => plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0),
        ref inputs => inputs.iter().copied().map(rows_scanned).sum(),
    }
}

#[tokio::test]
async fn the_probe_scan_skips_what_no_held_row_can_match() {
    let (ctx, _folder) = with_sorted_file().await;
    for (join, count, most_scanned) in [
        ("f JOIN r ON x BETWEEN lo AND hi", 20, 200),
        ("f RIGHT JOIN r ON x BETWEEN lo AND hi", 22, 200),
        ("f LEFT SEMI JOIN r ON x >= lo AND (x <= hi OR hi IS NULL)", 30, 300),
        ("f JOIN r ON x = lo OR x = hi", 6, 300),
        ("f JOIN r ON (x IS NOT DISTINCT FROM lo) AND k <= hi", 3, 400),
        ("f LEFT JOIN r ON x BETWEEN lo AND hi", 10_001, 10_001),
        ("f LEFT ANTI JOIN r ON x BETWEEN lo AND hi", 9981, 10_001),
    ] {
        let (rows, plan) = executed(&ctx, &format!("SELECT count(*) FROM {join}")).await;
        assert_eq!(rows, [count.to_string()], "{join}");
        assert!(rows_scanned(&plan) <= most_scanned, "{join}: {}", rows_scanned(&plan));
    }
}

#[tokio::test]
async fn the_filter_of_a_top_k_reaches_the_scan_unless_its_rows_gain_nulls() {
    let (ctx, _folder) = with_sorted_file().await;
    for (kind, is_reached) in [("LEFT", true), ("FULL", false)] {
        let sql = format!("SELECT x FROM f {kind} JOIN r ON k > lo ORDER BY x LIMIT 1");
        let text = explain(&plan(&ctx, &sql).await);
        let scan = text.lines().find(|line| line.contains("parquet")).unwrap();
        assert_eq!(scan.contains("DynamicFilter"), is_reached, "{text}");
    }
}

#[tokio::test]
async fn sparse_matches_fill_batches_that_keep_no_large_buffers() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    let sql = "SELECT s FROM (SELECT value % 1000 AS x, arrow_cast(lpad(value::TEXT, 40, '.'), 'Utf8View') AS s \
               FROM range(200000)) JOIN range(1) ON x <= value";
    let batches = collect(operator(&plan(&ctx, sql).await).unwrap(), ctx.task_ctx()).await.unwrap();
    assert_eq!(batches.iter().map(RecordBatch::num_rows).collect::<Vec<_>>(), [200]);
    assert!(batches[0].get_array_memory_size() < 100_000);
}

#[tokio::test]
async fn a_keyed_join_that_does_not_fit_writes_each_row_about_once() {
    for partitions in [2, 64] {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(3 << 20, 1.0);
        let config = SessionConfig::new()
            .with_target_partitions(partitions)
            .with_round_robin_repartition(false);
        let sql = "SELECT count(*) FROM range(300000) a JOIN range(300000) b \
                   ON a.value * 977 = b.value * 977 AND a.value <= b.value";
        let (rows, plan) = executed(&session_with(config, runtime), sql).await;
        assert_eq!(rows, ["300000"]);
        assert!(
            (600_000..900_000).contains(&metric(&plan, "spilled_rows")),
            "{}",
            metric(&plan, "spilled_rows")
        );
    }
}

#[tokio::test]
async fn a_hint_changes_no_row_and_adds_no_error() {
    let limited = RuntimeEnvBuilder::new().with_memory_limit(2 << 20, 1.0);
    let zoned =
        "(SELECT arrow_cast(value, 'Timestamp(Microsecond, Some(\"UTC\"))') AS t FROM range(3))";
    for ctx in [session(), session_with(SessionConfig::new().with_target_partitions(1), limited)] {
        run(&ctx, "CREATE TABLE c (x DOUBLE, y INT) AS VALUES (-0.0, 2), (0.0, 1)").await;
        for hint in ["BROADCAST", "MERGE", "SHUFFLE_HASH", "SHUFFLE_REPLICATE_NL"] {
            for (join, count) in [
                ("c a JOIN (SELECT 0.0 AS x, y FROM c) b ON a.x = b.x AND a.y = b.y".into(), "2"),
                (format!("{zoned} a LEFT SEMI JOIN {zoned} b ON a.t = b.t"), "3"),
                ("c a JOIN c b ON a.y = b.y AND 10 / (a.y - b.y + 1) > 1".into(), "2"),
                ("range(2) a JOIN range(200000) b ON a.value * 977 = b.value * 977".into(), "2"),
            ] {
                assert_eq!(
                    run(&ctx, &format!("SELECT /*+ {hint}(b) */ count(*) FROM {join}")).await,
                    [count]
                );
            }
        }
    }
}

#[tokio::test]
async fn a_key_that_fails_is_not_null_and_fails_no_row_without_a_partner() {
    let ctx = session();
    run(&ctx, "CREATE TABLE b AS SELECT value AS k, CASE WHEN value = 0 THEN '3' ELSE 'x' END AS hi FROM range(9000)").await;
    let sql = |k: i32| {
        format!(
            "SELECT /*+ BROADCAST(b) */ count(*) FROM (SELECT value % 1 + {k} AS k, value AS v FROM range(10)) a \
             JOIN b ON a.k = b.k AND (a.v <= CAST(b.hi AS BIGINT) OR b.hi IS NULL)"
        )
    };
    assert_eq!(run(&ctx, &sql(0)).await, ["4"]);
    let error = ctx.sql_with_hints(&sql(8000)).await.unwrap().collect().await.unwrap_err();
    assert!(error.to_string().contains("Cannot cast string 'x'"), "{error}");
}

#[tokio::test]
async fn two_endless_inputs_are_refused_in_one_sentence() {
    let ctx = session();
    register_numbers(&ctx, "endless", 0, &[Then::GoOnForever]);
    let frame = ctx.sql("SELECT * FROM endless a JOIN endless b ON a.n < b.n").await.unwrap();
    let error = frame.create_physical_plan().await.unwrap_err().to_string();
    assert!(error.contains("never ends") && error.len() < 300, "{error}");
}

/// On one thread, the timer can fire only if collecting yields.
#[tokio::test]
async fn collecting_a_source_that_never_yields_can_be_cancelled() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    register_numbers(&ctx, "b", usize::MAX, &[Then::End]);
    let sql = "SELECT /*+ BROADCAST(b) */ * FROM range(1) JOIN (SELECT * FROM b WHERE n < 0) b ON value < n";
    let rows = collect(plan(&ctx, sql).await, ctx.task_ctx());
    assert!(tokio::time::timeout(std::time::Duration::from_millis(20), rows).await.is_err());
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
}
