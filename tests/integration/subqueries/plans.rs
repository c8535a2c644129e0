//! What stays DataFusion's, what is indexed, and what is computed once.

use datafusion::prelude::SessionContext;
use datafusion_broadcast_join::prelude::*;

use crate::support::{explain, plan, run, session, sorted_rows};

const TABLES: [&str; 2] = [
    "CREATE TABLE a AS SELECT value AS id, value % 3 AS k, value * 7 % 1000 AS t FROM range(1000)",
    "CREATE TABLE b AS SELECT value AS id, value % 3 AS k, nullif(value * 11 % 1000, 0) AS t FROM range(1000)",
];

async fn with_tables(ctx: SessionContext, setting: &str) -> SessionContext {
    for statement in TABLES.into_iter().chain([setting]) {
        run(&ctx, statement).await;
    }
    ctx
}

async fn corrected() -> SessionContext {
    with_tables(session(), "SET broadcast_join.corrections = true").await
}

#[tokio::test]
async fn what_datafusion_plans_rightly_keeps_its_plan() {
    let (ours, stock) = (corrected().await, with_tables(SessionContext::new(), "SELECT 1").await);
    for condition in [
        "EXISTS (SELECT * FROM b WHERE b.k = a.k AND b.t <> a.t)",
        "NOT EXISTS (SELECT 1 FROM b WHERE b.id = a.t LIMIT 1) OR a.id = 1",
        "t NOT IN (SELECT t FROM b)",
        "t IN (SELECT max(t) FROM b GROUP BY k HAVING count(*) > 1)",
        "t < (SELECT 0.2 * avg(t) FROM b WHERE b.k = a.k)",
        "t > ALL (SELECT t FROM b WHERE b.k = a.k)",
        "id IN (SELECT id FROM b WHERE b.t > (SELECT count(*) FROM a c WHERE c.k = b.k))",
    ] {
        let sql = format!("SELECT id FROM a WHERE {condition}");
        let optimized = async |ctx: &SessionContext| {
            ctx.sql(&sql).await.unwrap().into_optimized_plan().unwrap().to_string()
        };
        assert_eq!(optimized(&ours).await, optimized(&stock).await);
    }
}

#[tokio::test]
async fn the_library_answers_only_what_datafusion_refuses() {
    let (ours, stock) = (
        with_tables(session(), "SELECT 1").await,
        with_tables(SessionContext::new(), "SELECT 1").await,
    );
    let wrong = "SELECT count(*) FROM a WHERE t + 1000 NOT IN (SELECT t FROM b) OR id = 7";
    assert_eq!(run(&ours, wrong).await, run(&stock, wrong).await);
    assert_eq!(run(&corrected().await, wrong).await, ["1"]);

    let refused = "SELECT t + 1000 NOT IN (SELECT t FROM b) FROM a WHERE id = 7";
    assert!(stock.sql(refused).await.unwrap().collect().await.is_err());
    assert_eq!(run(&ours, refused).await, ["NULL"]);
}

#[tokio::test]
async fn the_joins_of_subqueries_are_indexed_and_reduced() {
    let ctx = corrected().await;
    let as_of = "b.t = (SELECT max(p.t) FROM b p WHERE p.k = b.k AND p.t <= a.t)";
    for (sql, shown) in [
        (format!("SELECT b.id FROM a JOIN b ON b.k = a.k AND {as_of}"), "keep=best(1)"),
        (format!("SELECT b.id FROM b, a WHERE b.k = a.k AND {as_of}"), "keep=best(1)"),
        ("SELECT EXISTS (SELECT 1 FROM b WHERE b.t BETWEEN a.t AND a.t + 1) FROM a".into(), "index=sorted"),
        ("SELECT (SELECT b.id FROM b WHERE b.t >= a.t AND b.t < a.t + 1) FROM a".into(), "keep=totals"),
        (
            "SELECT (SELECT sum(t) FROM (SELECT t FROM b WHERE b.t <= a.t ORDER BY t DESC LIMIT 2)) FROM a".into(),
            "keep=best(2)",
        ),
    ] {
        let plan = explain(&plan(&ctx, &sql).await);
        assert!(plan.contains(shown) && !plan.contains("index=none"), "{sql}\n{plan}");
    }
}

#[tokio::test]
async fn outer_rows_that_may_vary_are_computed_once_in_each_run() {
    let ctx = corrected().await;
    let sql = "SELECT count(*), sum(r) FROM (SELECT random() AS r FROM a) x \
        WHERE r = (SELECT DISTINCT x.r FROM b WHERE b.id < 2)";
    run(&ctx, &format!("PREPARE twice AS {sql}")).await;
    let (first, second) = (run(&ctx, "EXECUTE twice").await, run(&ctx, "EXECUTE twice").await);
    assert!(
        first[0].starts_with("1000 ") && second[0].starts_with("1000 ") && first != second,
        "{first:?} {second:?}"
    );
}

#[tokio::test]
async fn a_plan_grows_with_its_nesting_and_no_faster() {
    let ctx = corrected().await;
    run(&ctx, "SET datafusion.sql_parser.recursion_limit = 200").await;
    let nested = |depth: usize| {
        let level = |inner, nth: usize| {
            format!(
                "(SELECT DISTINCT {inner} + n{nth}.id FROM a n{nth} WHERE n{nth}.id = n{}.id)",
                nth - 1
            )
        };
        format!("SELECT {} FROM a n0 WHERE id = 2", (1..=depth).rev().fold("n0.id".into(), level))
    };
    let frame = ctx.sql_with_hints(&nested(12)).await.unwrap();
    assert!(frame.clone().into_optimized_plan().unwrap().to_string().lines().count() < 1000);
    assert_eq!(sorted_rows(&frame.collect().await.unwrap()), ["26"]);
    let refusal = ctx.sql(&nested(33)).await.unwrap().collect().await.unwrap_err().to_string();
    assert!(refusal.contains("the limit is 32"), "{refusal}");
}
