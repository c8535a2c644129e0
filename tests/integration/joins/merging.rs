//! Aggregates and top k that are found without visiting the pairs.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::*;

use crate::support::{executed, explain, metric, run, session, session_with};

const ROWS: usize = 700;

async fn with_table(ctx: SessionContext, rows: usize) -> SessionContext {
    let table = format!(
        "CREATE TABLE t AS SELECT i AS id, i % 3 AS k, nullif(i * 7919 % 1009, 5) AS x, \
         i * 7919 % 1009 + i % 400 AS hi, nullif(i * 104729 % 211, 7) AS v FROM range({rows}) r(i)"
    );
    run(&ctx, &table).await;
    ctx
}

/// Checks the rows against those from all pairs, and returns how many pairs were visited.
async fn visited(ctx: &SessionContext, sql: &str) -> usize {
    let (rows, plan) = executed(ctx, sql).await;
    run(ctx, "SET broadcast_join.reduce = false").await;
    assert_eq!(rows, run(ctx, sql).await, "{sql}");
    run(ctx, "SET broadcast_join.reduce = true").await;
    assert!(!rows.is_empty(), "{sql}");
    metric(&plan, "candidates")
}

#[tokio::test]
async fn any_mix_of_aggregates_is_merged_under_any_range() {
    let ctx = with_table(session(), 3 * ROWS).await;
    let aggregates = "count(b.v), sum(b.v * 0.25::DOUBLE), avg(b.v::DECIMAL(30, 2)), min(b.v), \
        max('n' || b.v) FILTER (WHERE b.k = 1), bool_or(b.v > 209), round(stddev(b.v) / 7, 5), \
        sum(a.v * 0.5::DOUBLE) FILTER (WHERE b.v > 9), round(var_pop(a.v), 5)";
    for condition in [
        "b.x <= a.x",
        "b.k = a.k AND b.x BETWEEN a.x - 700 AND a.x",
        "a.x BETWEEN b.x AND b.hi + 600",
        "b.x > a.x AND b.v < a.v + 150",
    ] {
        let sql = format!(
            "SELECT a.id, {aggregates} FROM (SELECT * FROM t WHERE id % 2 = 0) a LEFT JOIN t b \
             ON {condition} GROUP BY a.id"
        );
        assert_eq!(visited(&ctx, &sql).await, 0, "{sql}");
    }
}

#[tokio::test]
async fn a_small_sum_keeps_its_digits_beside_a_huge_one() {
    let ctx = with_table(session(), ROWS).await;
    let sql = "SELECT a.id, sum(CASE b.id WHEN 0 THEN 1e300 ELSE 0.5::DOUBLE END) AS s \
        FROM t a JOIN t b ON b.id BETWEEN a.id - 300 AND a.id GROUP BY a.id HAVING a.id > 300";
    assert_eq!(visited(&ctx, &format!("SELECT DISTINCT s FROM ({sql})")).await, 0);
    assert_eq!(run(&ctx, &format!("SELECT DISTINCT s FROM ({sql})")).await, ["150.5"]);
}

#[tokio::test]
async fn a_tie_break_is_merged_however_it_is_spelled() {
    let ctx = with_table(session(), ROWS).await;
    for condition in [
        "b.v < a.v OR (b.v = a.v AND b.id <= a.id)",
        "(a.id < b.id AND a.v = b.v) OR a.v > b.v",
        "b.v <= a.v AND NOT (b.v = a.v AND b.x > a.x)",
        "b.v <= a.v AND (b.v < a.v OR b.id < a.id)",
        "CASE WHEN b.k = a.k THEN b.x < a.x ELSE b.k < a.k END",
        "b.k < a.k OR b.k = a.k AND (b.v < a.v OR b.v = a.v AND b.id <= a.id)",
        "(b.k, b.id) <= (a.k, a.id)",
        "b.x <= a.x AND b.id <> a.id",
    ] {
        let sql =
            format!("SELECT a.id, sum(b.x), max(b.hi) FROM t a JOIN t b ON {condition} GROUP BY 1");
        // Short runs of ties are scanned.
        assert!(visited(&ctx, &sql).await <= 8 * ROWS, "{sql}");
    }
}

#[tokio::test]
async fn groups_come_from_both_sides_whichever_is_larger() {
    let ctx = with_table(session(), 5 * ROWS).await;
    for from in ["range(300) a JOIN t b", "t b JOIN range(300) a"] {
        let sql = format!(
            "SELECT a.value, b.k, count(*), min(b.v) FROM {from} ON 3 * a.value <= b.hi GROUP BY 1, 2"
        );
        assert_eq!(visited(&ctx, &sql).await, 0, "{sql}");
    }
}

#[tokio::test]
async fn few_matches_are_listed_until_the_rows_turn_out_to_have_many() {
    let config = SessionConfig::new().with_target_partitions(1).with_batch_size(1000);
    let ctx = with_table(session_with(config, RuntimeEnvBuilder::new()), 6000).await;
    let query = |reach: &str| {
        format!(
            "SELECT sum(n), sum(m) FROM (SELECT count(*) n, max(b.v) m FROM t a JOIN t b \
             ON b.id <= a.id AND b.id + 1 >= a.id - {reach} GROUP BY a.id)"
        )
    };
    let (_, plan) = executed(&ctx, &query("0")).await;
    assert_eq!((metric(&plan, "built_interval"), metric(&plan, "built_range_tree")), (1, 0));
    let (rows, plan) = executed(&ctx, &query("a.id / 3000 * 6000")).await;
    assert_eq!(
        rows[0].split(' ').next(),
        Some((5999 + (3001..=6000).sum::<i64>()).to_string().as_str())
    );
    assert_eq!((metric(&plan, "built_interval"), metric(&plan, "built_range_tree")), (1, 1));
    assert!(metric(&plan, "candidates") < 10_000);
}

#[tokio::test]
async fn a_top_k_does_not_visit_the_rows_that_tie_on_its_first_key() {
    let ctx = with_table(session(), ROWS).await;
    for (condition, order, count) in [
        ("b.k <= a.k", "b.k DESC, b.id DESC", 1),
        ("b.k <= a.k AND b.id <> a.id", "b.k DESC, b.v NULLS FIRST, b.id", 3),
        ("b.x <= a.x", "b.k, b.id DESC", 1),
        ("b.x <= a.x + 600", "b.k, 'n' || b.id", 3),
        ("true", "abs(a.v - b.k), b.id DESC", 2),
    ] {
        let sql = format!(
            "SELECT a.id, b.id FROM (SELECT * FROM t WHERE v IS NOT NULL) a JOIN t b ON {condition} \
             QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {order}) <= {count}"
        );
        assert!(visited(&ctx, &sql).await < 40 * ROWS, "{sql}");
    }
}

#[tokio::test]
async fn no_aggregate_is_left_above_an_as_of_join() {
    let ctx = with_table(session(), ROWS).await;
    let from = "FROM t a LEFT JOIN t b ON b.k = a.k AND b.id < a.id";
    for group in ["a.id", "a.id / 2"] {
        for sql in [
            format!(
                "SELECT DISTINCT ON ({group}) {group} AS g, b.v {from} ORDER BY {group}, b.id DESC"
            ),
            format!("SELECT {group}, max(b.id), min(a.v) {from} GROUP BY 1"),
            format!("SELECT {group}, first_value(b.v ORDER BY b.id DESC) {from} GROUP BY 1"),
        ] {
            assert!(visited(&ctx, &sql).await <= ROWS, "{sql}");
            assert!(!explain(&executed(&ctx, &sql).await.1).contains("AggregateExec"), "{sql}");
        }
    }
}
