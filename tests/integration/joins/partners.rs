//! Best partners and totals on thousands of rows: what they look at, and how they spill.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;

use crate::support::{explain, metric, plan, run, session, session_with, shown, sorted_rows};

const LARGE: &str = "CREATE TABLE t AS SELECT value AS id, value % 3 AS k, value * 7919 % 6007 AS x, value * 613 % 6011 AS y, \
                     md5(value::TEXT) AS s FROM range(6000)";

#[tokio::test]
async fn short_cuts_look_at_few_pairs() {
    let ctx = session();
    run(&ctx, LARGE).await;
    let first = |condition: &str, order: &str| {
        format!(
            "SELECT c.id FROM t a JOIN LATERAL (SELECT b.id FROM t b WHERE {condition} ORDER BY {order} LIMIT 2) c ON true"
        )
    };
    for sql in [
        "SELECT b.id FROM t a ASOF JOIN t b MATCH_CONDITION (a.x > b.y) USING (k)".into(),
        "SELECT (SELECT min(b.x) FROM t b WHERE b.x > a.y) FROM t a".into(),
        first("b.x < a.y AND a.y - b.x < 500 AND a.k = b.k", "b.x DESC"),
        first("a.k = b.k", "abs(a.y - b.x)"),
        first("a.id <> b.id", "power(a.x - b.x, 2) + power(a.y - b.y, 2)"),
        first("true", "acos(least(1, sin(a.x / 4e3) * sin(b.x / 4e3) + cos(a.x / 4e3) * cos(b.x / 4e3) * cos(a.y / 4e3 - b.y / 4e3)))"),
        first("a.id < 40", "levenshtein(a.s, b.s)"),
        "SELECT a.id, count(*), sum(b.y), avg(b.id) FROM t a JOIN t b ON b.x <= a.x GROUP BY a.id".into(),
        "SELECT count(*), sum(a.y) FROM t a JOIN t b ON a.k = b.k AND a.x < b.x + 900 AND b.x < a.x + 700".into(),
        "SELECT (SELECT count(*) FROM t b WHERE a.x BETWEEN b.x AND b.x + b.y) FROM t a".into(),
    ] {
        let plan = plan(&ctx, &sql).await;
        collect(plan.clone(), ctx.task_ctx()).await.unwrap();
        assert!(shown(&plan, "keep").is_some() && metric(&plan, "candidates") < 100_000, "{}\n{}", metric(&plan, "candidates"), explain(&plan));
    }
}

#[tokio::test]
async fn keys_of_any_spread_find_the_partners_of_small_integers() {
    let ctx = session();
    // Probe keys lie on held ones or beside them, and never halfway between two.
    let tables = "CREATE TABLE t AS SELECT value AS id, value % 30 AS k, value * 7919 % 20011 * 4 - 9000 AS held, \
                  value * 613 % 20021 * 4 + value % 2 - 9000 AS own FROM range(20011)";
    run(&ctx, tables).await;
    let answers = async |key: &str, keeps_distances: bool| {
        let side = |name: &str| format!("(SELECT id, k, {} AS x FROM t)", key.replace('x', name));
        let (a, b) = (side("own"), side("held"));
        let mut queries = vec![
            format!(
                "SELECT sum(a.id * b.id) FROM {a} a ASOF JOIN {b} b MATCH_CONDITION (a.x > b.x)"
            ),
            format!(
                "SELECT sum(a.id * b.id) FROM {a} a ASOF JOIN {b} b MATCH_CONDITION (a.x <= b.x) USING (k)"
            ),
            format!("SELECT count(*), sum(b.id) FROM {a} a JOIN {b} b ON a.k = b.k AND b.x <= a.x"),
        ];
        queries.extend(keeps_distances.then(|| format!(
            "SELECT sum(a.id * c.id) FROM {a} a JOIN LATERAL (SELECT b.id FROM {b} b ORDER BY abs(a.x - b.x) LIMIT 1) c ON true"
        )));
        let mut all = vec![];
        for sql in queries {
            all.push(run(&ctx, &sql).await);
        }
        all
    };
    let expected = answers("x", true).await;
    for (key, keeps_distances) in [
        ("x / 7.0", true),
        ("x * 50000000000021", true),
        ("x::DECIMAL(15, 2)", true),
        ("x::DECIMAL(30, 20)", true),
        ("x * abs(x) * abs(x)", false),
        ("x + x / 400 * 100000 + x / 20000 * 100000000000", false),
    ] {
        assert_eq!(
            answers(key, keeps_distances).await,
            expected[..3 + usize::from(keeps_distances)],
            "{key}"
        );
    }
}

#[tokio::test]
async fn totals_are_merged_wherever_a_group_repeats() {
    for partitions in [1, 3] {
        let config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(256);
        let ctx = session_with(config, RuntimeEnvBuilder::new());
        run(&ctx, LARGE).await;
        for groups in [
            "a.x",
            "a.id - 3000",
            "a.k, a.s, a.id",
            "a.id % 5999",
            "a.id * 1000003 % 5999000000",
            "a.id % 5999 * 1000003",
            "nullif(nullif(a.id, 5), 5990)",
            "a.id % 5999, a.id % 5999 / 2",
        ] {
            let sql = format!(
                "SELECT {groups}, count(b.id), avg(b.y) FROM t a LEFT JOIN t b ON b.x BETWEEN a.y AND a.y + a.k - 1 GROUP BY {groups}"
            );
            run(&ctx, "SET broadcast_join.reduce = false").await;
            let expected = run(&ctx, &sql).await;
            run(&ctx, "SET broadcast_join.reduce = true").await;
            assert!(explain(&plan(&ctx, &sql).await).contains("FinishTotalsExec"), "{sql}");
            assert!(run(&ctx, &sql).await == expected, "{sql}");
        }
    }
}

#[tokio::test]
async fn partners_that_spill_give_the_same_answers() {
    let config = SessionConfig::new().with_target_partitions(1);
    let (roomy, tight) =
        (session(), session_with(config, RuntimeEnvBuilder::new().with_memory_limit(200_000, 1.0)));
    for ctx in [&roomy, &tight] {
        run(ctx, LARGE).await;
    }
    for sql in [
        "SELECT a.id, b.s FROM t a ASOF JOIN t b MATCH_CONDITION (a.x > b.y)",
        "SELECT a.id, b.s FROM t a ASOF JOIN t b MATCH_CONDITION (a.x <= b.y) ON a.k = b.k",
        "SELECT a.id, c.s FROM (SELECT * FROM t LIMIT 300) a, LATERAL (SELECT s FROM t b WHERE b.id < a.id ORDER BY abs(a.x - b.y), s LIMIT 3) c",
        "SELECT a.k, count(*), sum(b.y) FROM t a LEFT JOIN t b ON a.x BETWEEN b.x + 5 AND b.x + b.y GROUP BY a.k",
    ] {
        let plan = plan(&tight, sql).await;
        let rows = sorted_rows(&collect(plan.clone(), tight.task_ctx()).await.unwrap());
        assert!(
            rows == run(&roomy, sql).await && metric(&plan, "spill_count") > 0,
            "{}",
            explain(&plan)
        );
    }
}
