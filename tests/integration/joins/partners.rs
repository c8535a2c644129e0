//! Best partners and totals, with and without reducing, against DataFusion's windows and
//! aggregates over the brute force's pairs.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;
use rand::prelude::*;

use super::property::seeds;
use crate::data::random_table;
use crate::oracle::{joined_schema, matching_pairs};
use crate::support::{
    Plan, explain, metric, plan, register, run, session, session_with, shown, sorted_rows,
};

const CONDITIONS: [&str; 17] = [
    "true",
    "a.k = b.k",
    "b.x <= a.x",
    "a.k = b.k AND b.x > a.x",
    "a.k = b.k AND b.x <= a.x AND a.x - b.x < 9",
    "b.x BETWEEN a.lo AND a.hi",
    "b.x < a.x AND a.t <> b.t",
    "b.f >= a.f AND (a.id + b.id) % 4 = 0",
    "a.x BETWEEN b.lo AND b.hi",
    "a.k = b.k AND a.lo < b.hi AND b.lo < a.hi",
    "a.x >= b.lo AND (a.x < b.hi OR b.hi IS NULL)",
    "(b.lo <= a.lo OR b.lo IS NULL) AND (b.hi >= a.hi OR b.hi IS NULL OR a.hi IS NULL)",
    "a.lo <= b.hi AND b.lo <= a.hi AND a.id <> b.id",
    "b.s <= a.s",
    "starts_with(a.s, b.t)",
    "coalesce(b.k, a.k) = a.k AND b.x >= a.x",
    "a.x = b.x OR a.y < b.y",
];
/// Adding zero makes the two zeros one, since either may come first.
const ORDERS: [&[&str]; 16] = [
    &["b.x"],
    &["b.x"],
    &["b.x", "b.y"],
    &["b.s"],
    &["b.f + 0"],
    &["abs(b.i32::BIGINT - a.i32)"],
    &["abs(a.f - b.f)"],
    &["abs(a.cents - b.cents)"],
    &["abs(b.wide - a.wide)"],
    &["(a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y)"],
    &["greatest(b.lo - a.hi, a.lo - b.hi, 0)"],
    &["length(b.t)", "b.id"],
    &["levenshtein(a.s, b.s)"],
    &["levenshtein(a.s || a.large, b.s || b.large)"],
    &["a.cents - b.mills"],
    &["a.w"],
];
const AGGREGATES: [&str; 14] = [
    "count(*)",
    "count(b.y)",
    "count(a.y)",
    "sum(b.y)",
    "sum(a.y)",
    "sum(b.u64)",
    "sum(b.cents)",
    "avg(b.w)",
    "avg(b.mills)",
    "sum(b.w) FILTER (WHERE b.flag AND a.flag)",
    "sum(CASE WHEN b.w > 3 THEN 1 ELSE 2 END)",
    "count(*) FILTER (WHERE b.k IS NULL)",
    "sum(a.w * b.w)",
    "max(b.y)",
];

struct Tables {
    own: SessionContext,
    /// Without the extension. Its `b` has a row for each pair, with the partner's id in `partner`.
    reference: SessionContext,
}

async fn tables(random: &mut StdRng, condition: &str, text: &str) -> Tables {
    let spread = *[4, 40, 400].choose(random).unwrap();
    let [a, b] = [[0, 9, 40, 40], [0, 5, 90, 300]].map(|sizes| {
        let rows = *sizes.choose(random).unwrap();
        let table = random_table(random, rows, spread);
        let is_used = |at: &usize| {
            *at == 0 || text.contains(&format!(".{}", table.schema_ref().field(*at).name()))
        };
        table.project(&(0..table.num_columns()).filter(is_used).collect::<Vec<_>>()).unwrap()
    });
    let own = session_with(
        SessionConfig::new().with_target_partitions(random.random_range(1..=3)),
        RuntimeEnvBuilder::new(),
    );
    let reference = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
    let pairs =
        matching_pairs(&a, &b, &own.parse_sql_expr(condition, &joined_schema(&a, &b)).unwrap())
            .unwrap();
    let ids = |id: fn(&(usize, usize)) -> usize| {
        Arc::new(Int64Array::from_iter_values(pairs.iter().map(|pair| id(pair) as i64))) as ArrayRef
    };
    reference
        .register_batch(
            "pairs",
            RecordBatch::try_from_iter([
                ("partner", ids(|pair| pair.0)),
                ("own", ids(|pair| pair.1)),
            ])
            .unwrap(),
        )
        .unwrap();
    register(&own, "a", &a, 16, 2);
    register(&own, "b", &b, 64, 2);
    register(&reference, "a", &a, 1000, 1);
    register(&reference, "whole", &b, 1000, 1);
    reference.sql("CREATE VIEW b AS SELECT * FROM pairs JOIN whole ON own = id").await.unwrap();
    Tables { own, reference }
}

impl Tables {
    /// Returns the plan that reduced.
    async fn check(&self, seed: u64, sql: &str, reference: &str) -> Plan {
        let expected =
            sorted_rows(&self.reference.sql(reference).await.unwrap().collect().await.unwrap());
        let mut last = None;
        for reduces in [false, true] {
            run(&self.own, &format!("SET broadcast_join.reduce = {reduces}")).await;
            let plan = plan(&self.own, sql).await;
            let batches = collect(plan.clone(), self.own.task_ctx()).await;
            let rows =
                sorted_rows(&batches.unwrap_or_else(|error| panic!("{seed}: {sql}: {error}")));
            let difference = rows.iter().zip(&expected).find(|(row, expected)| row != expected);
            assert!(
                rows == expected,
                "{seed}: {sql}: {} rows, not {}; {difference:?}\n{}",
                rows.len(),
                expected.len(),
                explain(&plan)
            );
            assert!(reduces || shown(&plan, "keep").is_none());
            last = Some(plan);
        }
        last.unwrap()
    }
}

#[tokio::test]
async fn the_best_partners_in_any_order_and_spelling() {
    let (mut cases, mut reduced) = (0, 0);
    for seed in seeds(240) {
        let random = &mut StdRng::seed_from_u64(seed);
        let (condition, keys) =
            (CONDITIONS[seed as usize % CONDITIONS.len()], *ORDERS.choose(random).unwrap());
        let direction =
            *["", "", "", "DESC", "DESC NULLS LAST", "NULLS FIRST"].choose(random).unwrap();
        let order =
            keys.iter().map(|key| format!("{key} {direction}")).collect::<Vec<_>>().join(", ");
        let (kind, count) = (
            *["", "LEFT"].choose(random).unwrap(),
            *[0, 1, 1, 1, 2, 3, 500].choose(random).unwrap(),
        );
        let (key, rank) = (keys[0], *["row_number", "rank", "dense_rank"].choose(random).unwrap());
        let by_window = |kind: &str, on: &str, rank: &str, partition: &str, count: usize| {
            format!(
                "SELECT {partition}, CASE WHEN b.id >= 0 THEN {key} END FROM a {kind} JOIN b ON {on} QUALIFY {rank}() OVER (PARTITION BY {partition} ORDER BY {order}) <= {count}"
            )
        };
        let paired = "a.id = partner";
        let (sql, reference) = match random.random_range(0..6) {
            0 | 1 if count > 0 => (
                format!(
                    "SELECT a.id, c.v FROM a {kind} JOIN LATERAL (SELECT {key} AS v FROM b WHERE {condition} ORDER BY {order} LIMIT {count}) c ON true"
                ),
                by_window(kind, paired, "row_number", "a.id", count),
            ),
            0 | 1 => (
                format!(
                    "SELECT a.id, c.id FROM a {kind} JOIN LATERAL (SELECT b.id FROM b WHERE {condition} ORDER BY {order} LIMIT 0) c ON true"
                ),
                format!("SELECT a.id, b.id FROM a {kind} JOIN b ON false"),
            ),
            2 => (
                format!(
                    "SELECT a.id, (SELECT {key} FROM b WHERE {condition} ORDER BY {order} LIMIT 1) FROM a"
                ),
                by_window("LEFT", paired, "row_number", "a.id", 1),
            ),
            3 => (
                format!(
                    "SELECT DISTINCT ON (a.id) a.id, CASE WHEN b.id >= 0 THEN {key} END FROM a {kind} JOIN b ON {condition} ORDER BY a.id, {order}"
                ),
                by_window(kind, paired, "row_number", "a.id", 1),
            ),
            _ => {
                // Several rows of `a` share a partition, whose ties must then all be kept.
                let partition = if rank == "row_number" { "a.id" } else { "a.id / 2" };
                (
                    by_window(kind, condition, rank, partition, count),
                    by_window(kind, paired, rank, partition, count),
                )
            }
        };
        let plan = tables(random, condition, &format!("{condition} {order}"))
            .await
            .check(seed, &sql, &reference)
            .await;
        cases += 1;
        reduced += usize::from(shown(&plan, "keep").is_some_and(|keep| keep.starts_with("best")));
    }
    assert!(reduced * 4 > cases * 3, "only {reduced} of {cases} cases reduced");
}

#[tokio::test]
async fn totals_of_any_aggregates() {
    let mut summed = 0;
    for seed in seeds(200) {
        let random = &mut StdRng::seed_from_u64(seed + (1 << 32));
        let condition = CONDITIONS[2 + seed as usize % (CONDITIONS.len() - 2)];
        let chosen: Vec<&str> =
            AGGREGATES.choose_multiple(random, 1 + seed as usize % 3).copied().collect();
        let (totals, kind) =
            (chosen.join(", "), *["", "", "LEFT", "LEFT", "RIGHT", "FULL"].choose(random).unwrap());
        let group = *["a.id", "a.id", "a.k", ""].choose(random).unwrap();
        let grouped = |from: &str| match group {
            "" => format!("SELECT {totals} FROM {from}"),
            _ => format!("SELECT {group}, {totals} FROM {from} GROUP BY {group}"),
        };
        let (sql, reference) = if seed % 4 == 0 {
            let matched = format!(
                "SELECT a.id, {} AS v FROM a JOIN b ON a.id = partner GROUP BY a.id",
                chosen[0]
            );
            let value = if chosen[0].starts_with("count") { "coalesce(v, 0)" } else { "v" };
            (
                format!("SELECT a.id, a.f, (SELECT {} FROM b WHERE {condition}) FROM a", chosen[0]),
                format!("SELECT a.id, a.f, {value} FROM a LEFT JOIN ({matched}) m ON a.id = m.id"),
            )
        } else {
            let all = "(SELECT partner, whole.* FROM pairs RIGHT JOIN whole ON own = id) b";
            (
                grouped(&format!("a {kind} JOIN b ON {condition}")),
                grouped(&format!("a {kind} JOIN {all} ON a.id = partner")),
            )
        };
        let plan = tables(random, condition, &sql).await.check(seed, &sql, &reference).await;
        summed += metric(&plan, "built_sums");
    }
    assert!(summed > 15, "only {summed} cases used running sums");
}

pub const LARGE: &str = "CREATE TABLE t AS SELECT value AS id, value % 3 AS k, value * 7919 % 6007 AS x, value * 613 % 6011 AS y, \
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
