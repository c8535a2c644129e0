//! Two sides that are both too large to hold.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;

use crate::support::{explain, metric, plan, run, session, session_with, sorted_rows};

const OVERLAP: &str = "a.lo < b.hi AND b.lo < a.hi";

/// Each is a row's start, its length and its key, from its number `i`.
const SHAPES: [(&str, [&str; 3]); 6] = [
    ("even", ["i * 7919 % 300000", "i % 9", "i % 1000"]),
    ("sorted", ["i * 10", "i % 19", "i % 3"]),
    ("half of one key", ["i * 7919 % 300000", "i % 9", "i % 2 * i"]),
    ("half of one value", ["i % 2 * i * 10", "i % 2 * 7", "i % 5"]),
    (
        "a few that span all",
        [
            "CASE WHEN i % 9000 = 1 THEN -1 ELSE i * 7919 % 300000 END",
            "CASE WHEN i % 9000 = 1 THEN 400000 WHEN i % 900 = 2 THEN 9000 ELSE 3 END",
            "i % 7",
        ],
    ),
    (
        "inverted and NULL",
        ["nullif(i * 7919 % 300000, i % 50 * 7919)", "nullif(i % 19 - 6, 2)", "nullif(i % 7, 3)"],
    ),
];

async fn with_tables(ctx: SessionContext, [start, length, key]: [&str; 3]) -> SessionContext {
    for (name, rows) in [("a", "range(1, 30000)"), ("b", "range(1, 60000, 3)")] {
        let sql = format!(
            "CREATE TABLE {name} AS SELECT i, {key} AS k, {start} AS lo, {start} + {length} AS hi FROM {rows} t(i)"
        );
        ctx.sql(&sql).await.unwrap();
    }
    ctx
}

#[tokio::test]
async fn partitions_give_the_rows_of_a_join_in_memory() {
    let pairs = |join: &str, condition: &str| {
        format!(
            "SELECT count(*), count(a.i), count(b.i), sum(a.i * b.i % 1000) FROM a {join} JOIN b ON {condition}"
        )
    };
    let queries = [
        pairs("FULL", OVERLAP),
        pairs("RIGHT", &format!("a.k = b.k AND {OVERLAP}")),
        pairs("LEFT", "abs(a.lo - b.hi - 1) < 1 AND a.lo > 0"),
        format!("SELECT count(*), sum(b.i) FROM a RIGHT ANTI JOIN b ON {OVERLAP}"),
        format!("SELECT count(*), sum(a.i) FROM a LEFT SEMI JOIN b ON {OVERLAP}"),
        format!(
            "SELECT sum(a.i * c.i % 1000) FROM a, LATERAL (SELECT b.i FROM b WHERE {OVERLAP} ORDER BY b.i % 11, b.i LIMIT 2) c"
        ),
    ];
    for (nth, (name, shape)) in SHAPES.into_iter().enumerate() {
        let config = SessionConfig::new().with_target_partitions(1 + nth % 3).with_batch_size(1024);
        let tight = with_tables(
            session_with(config, RuntimeEnvBuilder::new().with_memory_limit(1 << 20, 1.0)),
            shape,
        )
        .await;
        let roomy = with_tables(session(), shape).await;
        tight
            .sql(&format!("SET broadcast_join.mode = {}", ["auto", "right"][nth % 2]))
            .await
            .unwrap();
        for sql in &queries {
            let join = plan(&tight, sql).await;
            let rows = sorted_rows(&collect(join.clone(), tight.task_ctx()).await.unwrap());
            assert_eq!(rows, run(&roomy, sql).await, "{name}: {sql}");
            assert!(metric(&join, "partitioned_buckets") > 1, "{name}: {sql}");
            drop(join);
            assert_eq!(tight.runtime_env().disk_manager.used_disk_space(), 0);
        }
    }
}

#[tokio::test]
async fn a_join_that_may_not_broadcast_is_partitioned() {
    let ctx = with_tables(session(), SHAPES[0].1).await;
    for (condition, shown) in [
        (OVERLAP, "partitioned=by_range"),
        ("a.k = b.k AND a.lo < b.lo", "partitioned=by_key"),
        ("a.lo < b.lo", "despite NO_BROADCAST"),
    ] {
        let plan = explain(
            &plan(
                &ctx,
                &format!("SELECT /*+ NO_BROADCAST(a, b) */ * FROM a JOIN b ON {condition}"),
            )
            .await,
        );
        assert!(plan.contains(shown), "{plan}");
    }
}
