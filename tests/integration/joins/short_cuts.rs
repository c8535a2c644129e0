//! Structures that only some data gets, against the general way to the same rows.

use datafusion::prelude::SessionContext;

use super::partners::LARGE;
use crate::support::{run, session};

/// A setting, with the values that turn it off and on.
const REDUCING: [&str; 3] = ["reduce", "false", "true"];
const INDEXING: [&str; 3] = ["index", "'none'", "'auto'"];

async fn assert_same_without(ctx: &SessionContext, [setting, off, on]: [&str; 3], sql: &str) {
    run(ctx, &format!("SET broadcast_join.{setting} = {off}")).await;
    let expected = run(ctx, sql).await;
    run(ctx, &format!("SET broadcast_join.{setting} = {on}")).await;
    assert!(!expected.is_empty() && run(ctx, sql).await == expected, "{sql}");
}

#[tokio::test]
async fn the_nearest_interval_among_nested_and_inverted_ones() {
    let ctx = session();
    run(&ctx, LARGE).await;
    for (lo, length) in [
        ("x - 3000", "y % 7"),
        ("x", "y * y * y / 900000000 - 20"),
        ("x % 40", "y % 5"),
        ("x * 1000000000000000", "y"),
        ("x / 8.0", "y % 3"),
    ] {
        let spans = |ids: &str| {
            format!("(SELECT id, id % {ids}, {lo} AS lo, {lo} + {length} AS hi FROM t)")
        };
        let (a, b) = (spans("5 AS k"), spans("4 AS k"));
        for gap in ["greatest(b.lo - a.hi, a.lo - b.hi, 0)", "greatest(a.lo - b.hi, b.lo - a.hi)"] {
            let partners = format!("{b} b WHERE b.k = a.k AND b.id < 500");
            let best = format!(
                "SELECT a.id, (SELECT {gap} AS g FROM {partners} ORDER BY g LIMIT 1) FROM {a} a WHERE a.id > 5600"
            );
            assert_same_without(&ctx, REDUCING, &best).await;
        }
    }
}

#[tokio::test]
async fn the_nearest_points_by_any_function_of_their_distance() {
    let ctx = session();
    run(&ctx, LARGE).await;
    let squares = "(a.x - b.x) * (a.x - b.x) + (b.y - a.y) * (b.y - a.y)";
    let haversine = "power(sin(radians(b.x - a.x) / 2), 2) \
                     + cos(radians(a.x)) * cos(radians(b.x)) * power(sin(radians(b.y - a.y) / 2), 2)";
    let cosine = "sin(radians(a.x)) * sin(radians(b.x)) \
                  + cos(radians(a.x)) * cos(radians(b.x)) * cos(radians(a.y - b.y))";
    let orders = [
        (squares.to_string(), ""),
        (squares.to_string(), "DESC"),
        (format!("(a.k - b.k) * (a.k - b.k) + ({squares})"), "NULLS FIRST"),
        ("sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2))".into(), ""),
        (format!("round(({squares}) / 90.0)"), ""),
        (format!("abs({squares} - 900)"), ""),
        (format!("greatest({squares}, 50)"), ""),
        (format!("12742 * asin(sqrt(abs({haversine})))"), ""),
        (format!("atan2(sqrt(abs({haversine})), sqrt(abs(1 - ({haversine}))))"), ""),
        (format!("acos({cosine})"), ""),
        (cosine.to_string(), "DESC NULLS LAST"),
    ];
    // Lattices have ties and antipodes, and 32 bits wrap.
    let layouts = [
        "x / 34.0 - 88 AS x, y / 17.0 - 176 AS y",
        "x % 7 * 30 - 90 AS x, y % 12 * 30 AS y",
        "CASE WHEN id % 9 > 0 THEN x % 80 END AS x, y % 80 + id % 2 * 200 AS y",
        "(x * 20)::INT AS x, (y * 20)::INT AS y",
        "(x / 70.0)::REAL AS x, (y / 70.0)::REAL AS y",
    ];
    for (nth, (key, direction)) in orders.iter().enumerate() {
        for (other, layout) in layouts.iter().enumerate() {
            let side = |rows: &str| {
                format!("(SELECT id, k, id % 200 / 199 AS g, {layout} FROM t WHERE {rows})")
            };
            let (a, b) = (side("id BETWEEN 380 AND 440"), side("id < 420"));
            let (rank, count) =
                [("row_number", 1), ("row_number", 3), ("rank", 2)][(nth + other) % 3];
            let radius = if key.contains("radians") {
                format!("asin(sqrt(abs({haversine}))) < 0.2")
            } else {
                format!("{squares} <= 900")
            };
            let terms = [
                "true",
                "a.id <> b.id",
                &radius,
                "a.k <> b.k AND a.id - b.id < 330",
                &format!("{squares} > 0"),
            ];
            let on = format!("a.g = b.g AND {}", terms[(nth + 2 * other) % terms.len()]);
            let sql = format!(
                "SELECT id, d FROM (SELECT a.id, {key} AS d FROM {a} a JOIN {b} b ON {on}) \
                 QUALIFY {rank}() OVER (PARTITION BY id ORDER BY d {direction}) <= {count}"
            );
            assert_same_without(&ctx, REDUCING, &sql).await;
        }
    }
}

#[tokio::test]
async fn a_point_in_ranges_that_do_not_overlap() {
    let ctx = session();
    run(&ctx, LARGE).await;
    let conversions =
        ["#", "(#) / 4.0", "lpad((#)::TEXT, 4, '0')", "((#) - 600) * 15000000000000000"];
    let conditions = [
        "a.p >= b.lo AND a.p < b.hi",
        "a.p > b.lo AND a.p <= b.hi",
        "a.p > b.lo AND a.p < b.hi",
        "a.p BETWEEN b.lo AND b.hi",
        "(a.p >= b.lo OR b.lo IS NULL) AND (a.p < b.hi OR b.hi IS NULL)",
    ];
    for (nth, conversion) in conversions.into_iter().enumerate() {
        let [p, lo, hi] = [
            "nullif(x % 1200, 7)",
            "nullif(id / 2 * 5 + 9, 9)",
            "nullif(id / 2 * 5 + 14 - y % 7, 1004 + 5 - y % 7)",
        ]
        .map(|value| conversion.replace('#', value));
        let a = format!("(SELECT id, k, {p} AS p FROM t WHERE id < 2000) a");
        let b = format!("(SELECT id, id % 2 AS k, {lo} AS lo, {hi} AS hi FROM t WHERE id < 400) b");
        for (other, condition) in conditions.into_iter().enumerate() {
            let keys = ["a.k = b.k", "b.k = 1"][(nth + other) % 2];
            for columns in ["a.id, b.id", "count(*), sum(a.id), sum(b.id)"] {
                let sql = format!(
                    "SELECT /*+ BROADCAST(b) */ {columns} FROM {a} FULL JOIN {b} ON {keys} AND {condition}"
                );
                assert_same_without(&ctx, INDEXING, &sql).await;
                assert_same_without(&ctx, INDEXING, &sql.replace("FULL", "LEFT")).await;
            }
        }
    }
}

#[tokio::test]
async fn boxes_of_any_size_in_a_tall_tree() {
    let ctx = session();
    run(&ctx, LARGE).await;
    let boxes =
        "(SELECT id, x, y, x + id * id / 20 AS x2, y + id * 9 AS y2 FROM t WHERE id < 600) a";
    let inside = "b.x BETWEEN a.x AND a.x2 AND b.y BETWEEN a.y AND a.y2";
    for sql in [
        format!(
            "SELECT /*+ BROADCAST(b) */ a.id, sum(b.id * a.id) FROM {boxes} JOIN t b ON {inside} GROUP BY a.id"
        ),
        format!("SELECT /*+ BROADCAST(b) */ a.id FROM {boxes} LEFT SEMI JOIN t b ON {inside}"),
    ] {
        assert_same_without(&ctx, INDEXING, &sql).await;
    }
}
