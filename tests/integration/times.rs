//! Other engines' functions on times are indexed, and the corrections change only their traps.

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::{executed, metric, run, session};

const ROWS: usize = 1500;

async fn with_times(rows: usize) -> SessionContext {
    let ctx = session();
    let table = format!(
        "CREATE TABLE t AS SELECT i AS id, i % 3 AS n, ts, ts::DATE AS d, \
           arrow_cast(ts, 'Timestamp(µs, \"+05:30\")') AS zoned, CASE WHEN i % 4 > 0 THEN ts END AS perhaps, \
           arrow_cast(ts::BIGINT, 'Timestamp(ns, \"America/New_York\")') AS regional, ts::TIMESTAMP(6) AS wide, \
           arrow_cast(i * 57000000000, 'Time64(ns)') AS clock, (i % 99 || ' hours')::INTERVAL AS hours, \
           (i % 5 || ' months ' || i || ' nanoseconds')::INTERVAL AS span \
         FROM (SELECT i, arrow_cast((i * 7919 % 9973 - 3000) * 200000123456789, 'Timestamp(ns)') AS ts FROM range({rows}) r(i))"
    );
    run(&ctx, &table).await;
    run(&ctx, "SET broadcast_join.corrections = true").await;
    ctx
}

/// Compares the rows with the nested loop's, and checks that few pairs were looked at.
async fn is_indexed(ctx: &SessionContext, sql: &str) {
    let (rows, plan) = executed(ctx, sql).await;
    assert!((1..ROWS * ROWS / 20).contains(&metric(&plan, "candidates")), "{sql}");
    run(ctx, "SET broadcast_join.index = 'none'").await;
    assert_eq!(rows, run(ctx, sql).await, "{sql}");
    run(ctx, "SET broadcast_join.index = 'auto'").await;
}

#[tokio::test]
async fn every_difference_is_indexed_as_a_condition_and_as_an_order() {
    let ctx = with_times(ROWS).await;
    for difference in [
        "datediff(a.d, b.ts)",
        "datediff(hour, a.ts, b.zoned) / 24",
        "date_diff('week', a.ts, b.ts)",
        "datediff(month, a.zoned, b.d) * 30",
        "timestampdiff(day, a.ts, b.ts)",
        "timestampdiff(month, a.ts, b.ts) * 30",
        "(unix_timestamp(a.ts) - unix_timestamp(b.ts)) / 86400",
        "epoch(a.ts - b.ts) / 86400",
        "datediff(minute, a.clock, b.clock)",
        "epoch(abs(a.clock - b.clock)) / 60",
        "epoch(abs(a.ts - b.ts)) / 86400",
        "year(a.ts) * 360 + dayofyear(a.ts) - (year(b.ts) * 360 + dayofyear(b.ts))",
    ] {
        let distance = format!("abs({difference})");
        is_indexed(&ctx, &format!("SELECT a.id, b.id FROM t a JOIN t b ON {distance} < 20")).await;
        let others = "(SELECT * FROM t WHERE n = 0) b";
        is_indexed(
            &ctx,
            &format!("SELECT {distance} FROM t a JOIN {others} NEAREST BY DISTANCE {distance}"),
        )
        .await;
    }
}

#[tokio::test]
async fn every_sum_is_indexed() {
    let ctx = with_times(ROWS).await;
    for condition in [
        "a.ts BETWEEN b.ts AND dateadd(month, b.n, b.ts)",
        "a.ts BETWEEN b.ts AND dateadd(day, a.n, b.ts)",
        "a.d BETWEEN date_sub(b.d, a.n) AND add_months(b.d, 1)",
        "a.ts BETWEEN b.ts AND b.ts + b.n * INTERVAL '9 days'",
        "a.ts BETWEEN b.ts AND b.ts + INTERVAL '9 days' * a.n",
        "a.wide BETWEEN b.wide AND dateadd(day, a.n, b.wide)",
        "a.regional BETWEEN b.regional - INTERVAL '9 days' AND dateadd(month, b.n, b.regional)",
        "a.regional BETWEEN b.regional - a.hours AND b.regional + a.hours",
        "a.regional >= b.regional - b.hours AND a.n = b.n AND a.regional <= b.regional + a.hours",
        "abs(a.clock - b.clock) < INTERVAL '9 minutes'",
        "(a.clock, INTERVAL '1 minute') OVERLAPS (b.clock, b.clock + INTERVAL '9 minutes')",
        "abs(a.ts - b.ts) < INTERVAL '9 days'",
        "abs(a.ts - b.ts) <= b.n * INTERVAL '9 days'",
        "(a.ts, INTERVAL '9 days') OVERLAPS (b.ts, date_add(b.ts, INTERVAL '1 month'))",
    ] {
        is_indexed(&ctx, &format!("SELECT a.id, b.id FROM t a JOIN t b ON {condition}")).await;
    }
}

#[tokio::test]
async fn a_sum_in_a_zone_is_datafusions_wherever_that_has_one() {
    let ctx = with_times(ROWS).await;
    for unit in ["s", "ms", "µs", "ns"] {
        // New York changes its clocks at night.
        let sql = format!(
            "SELECT id, (x + span)::TEXT, (x - span)::TEXT, (INTERVAL '-100 days 90 minutes' + x)::TEXT \
             FROM (SELECT *, arrow_cast(regional, 'Timestamp({unit}, \"America/New_York\")') AS x FROM t) \
             WHERE date_part('hour', x) > 3"
        );
        let corrected = run(&ctx, &sql).await;
        run(&ctx, "SET broadcast_join.corrections = false").await;
        assert_eq!(corrected, run(&ctx, &sql).await, "{sql}");
        run(&ctx, "SET broadcast_join.corrections = true").await;
    }
}

/// A random time or length. No two lengths are compared, which is the one trap among these.
fn expression(random: &mut StdRng, is_time: bool, depth: usize) -> String {
    let leaves: &[&str] = match is_time {
        true => &["ts", "perhaps", "d::TIMESTAMP", "TIMESTAMP '2001-02-03 04:05:06.000000789'"],
        false => &["span", "INTERVAL '1 month'", "INTERVAL '1500 nanoseconds'", "(ts - perhaps)"],
    };
    let choice = if depth == 0 { 9 } else { random.random_range(0..5) };
    let mut part = |is_time| expression(random, is_time, depth - 1);
    match (choice, is_time) {
        (0, _) => format!("coalesce({}, {})", part(is_time), part(is_time)),
        (1, _) => format!(
            "CASE WHEN {} < {} THEN {} ELSE {} END",
            part(true),
            part(true),
            part(is_time),
            part(is_time)
        ),
        (2, true) => format!("({} + {})", part(true), part(false)),
        (2, false) => format!("({} - {})", part(true), part(true)),
        (3, true) => format!("greatest({}, {})", part(true), part(true)),
        _ => (*leaves.choose(random).unwrap()).into(),
    }
}

#[tokio::test]
async fn outside_the_traps_corrections_change_nothing() {
    let (ctx, random) = (with_times(12).await, &mut StdRng::seed_from_u64(1));
    for nth in 0..120 {
        let value = expression(random, nth % 3 > 0, 3);
        let sql = match nth % 4 {
            0 => {
                format!(
                    "SELECT ({value})::TEXT, count(*) FROM t GROUP BY ROLLUP (CAST(({value}) AS TEXT))"
                )
            }
            _ => format!("SELECT id, ({value})::TEXT FROM t"),
        };
        let corrected = run(&ctx, &sql).await;
        run(&ctx, "SET broadcast_join.corrections = false").await;
        assert_eq!(corrected, run(&ctx, &sql).await, "{sql}");
        run(&ctx, "SET broadcast_join.corrections = true").await;
    }
}
