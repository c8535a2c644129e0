//! Filters and sorts that DataFusion pushes down reach the right column, and stay above limits.

use datafusion::prelude::*;
use tempfile::TempDir;

use crate::support::{explain, plan, run, session};

/// `p` and `q` have the same column names, and other values. Each is in the order of `x`.
async fn with_files() -> (SessionContext, TempDir) {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    for (name, columns) in [
        ("p", "value AS k, value AS x, 599 - value AS y"),
        ("q", "value AS k, value + 1000 AS x, value % 4 AS y"),
        (
            "z",
            "value AS k, value AS x, CASE value WHEN 7 THEN -0.0::DOUBLE ELSE value - 50.5 END AS f",
        ),
    ] {
        let path = folder.path().join(format!("{name}.parquet")).display().to_string();
        let options = "'format.max_row_group_size' 50, 'format.bloom_filter_on_write' true";
        let copy = format!(
            "COPY (SELECT {columns} FROM range(600) ORDER BY x) TO '{path}' OPTIONS ({options})"
        );
        run(&ctx, &copy).await;
        let sorted =
            ParquetReadOptions::default().file_sort_order(vec![vec![col("x").sort(true, false)]]);
        ctx.register_parquet(name, &path, sorted).await.unwrap();
    }
    run(&ctx, "CREATE TABLE r(lo BIGINT, hi BIGINT) AS VALUES (1100, 1103), (1400, 1401)").await;
    (ctx, folder)
}

#[tokio::test]
async fn a_filter_reaches_its_own_column_of_two_with_one_name() {
    let (ctx, _folder) = with_files().await;
    let near = "p JOIN q ON q.k BETWEEN p.k AND p.k + 1";
    for (sql, expected) in [
        ("SELECT count(*), sum(p.x) FROM p JOIN q USING (k) JOIN r ON q.x BETWEEN lo AND hi".into(), vec!["6 1207"]),
        (format!("SELECT p.x AS a, q.x AS b FROM {near} JOIN r ON q.x = lo"), vec!["100 1100", "399 1400", "400 1400", "99 1100"]),
        ("SELECT /*+ BROADCAST(r) */ p.x AS a, q.x AS b FROM p JOIN q USING (k) JOIN r ON q.x = lo".into(), vec!["100 1100", "400 1400"]),
        (
            "SELECT count(q.x) FROM p RIGHT JOIN q ON q.k BETWEEN p.k * 3 AND p.k * 3 + 1 WHERE p.x IS NULL AND q.k >= 0".into(),
            vec!["200"],
        ),
    ] {
        assert_eq!(run(&ctx, &sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn nothing_goes_below_the_limit_of_a_sorted_file() {
    let (ctx, _folder) = with_files().await;
    let first = |table: &str| format!("(SELECT * FROM {table} ORDER BY x LIMIT 20) f");
    for (sql, expected) in [
        (format!("SELECT count(*) FROM {} JOIN r ON x BETWEEN lo AND hi", first("q")), "0"),
        (
            format!("SELECT /*+ MERGE(f) */ sum(f.y) FROM {} JOIN z ON f.y = z.k", first("p")),
            "11790",
        ),
        (
            format!(
                "SELECT (SELECT count(*) FROM {} WHERE x = lo AND k <> hi) FROM r LIMIT 1",
                first("q")
            ),
            "0",
        ),
    ] {
        assert_eq!(run(&ctx, &sql).await, [expected], "{sql}");
    }
}

#[tokio::test]
async fn a_bloom_filter_does_not_hide_negative_zero() {
    let (ctx, _folder) = with_files().await;
    run(&ctx, "CREATE TABLE zero(lo DOUBLE, hi DOUBLE) AS VALUES (0, 0)").await;
    assert_eq!(run(&ctx, "SELECT k FROM z JOIN zero ON f BETWEEN lo AND hi").await, ["7"]);
}

#[tokio::test]
async fn a_merge_join_drops_no_sort_and_keeps_the_columns_of_its_filter() {
    let ctx = session();
    run(&ctx, "CREATE TABLE a AS SELECT value / 9 AS k, value AS x FROM range(2)").await;
    run(&ctx, "CREATE TABLE b AS SELECT value / 9 AS k, 8 - value AS y FROM range(2)").await;
    let from = "a JOIN b ON a.k = b.k AND x < y";
    let ranks = format!("SELECT /*+ MERGE(b) */ x, y, rank() OVER (ORDER BY a.k, y) FROM {from}");
    assert_eq!(run(&ctx, &ranks).await, ["0 7 1", "0 8 3", "1 7 1", "1 8 3"]);
    assert!(explain(&plan(&ctx, &ranks).await).contains("SortMergeJoinExec"));
    let keys = format!("SELECT /*+ MERGE(b) */ a.k AS one, b.k AS other FROM {from}");
    assert_eq!(run(&ctx, &keys).await, ["0 0"; 4]);
}

#[tokio::test]
async fn a_filter_still_reaches_the_scan_below_a_join_that_keeps_both_its_keys() {
    let (ctx, _folder) = with_files().await;
    run(&ctx, "CREATE TABLE d(k BIGINT, lo BIGINT) AS VALUES (300, 5)").await;
    let sql = "SELECT sum(q.k) FROM p JOIN q ON p.k = q.k JOIN d ON d.k = p.k AND p.x > lo";
    let shown = explain(&plan(&ctx, sql).await);
    let scan = shown.lines().find(|line| line.contains("p.parquet")).unwrap();
    assert!(scan.contains("DynamicFilter"), "{shown}");
    assert_eq!(run(&ctx, sql).await, ["300"]);
}

#[tokio::test]
async fn a_filter_above_a_limit_still_knows_its_constant_column() {
    let (ctx, _folder) = with_files().await;
    run(&ctx, "SET broadcast_join.corrections = true").await;
    run(&ctx, "SET datafusion.execution.target_partitions = 2").await;
    run(&ctx, "SET datafusion.execution.batch_size = 16").await;
    let sql = "SELECT count(l), sum(l) FROM (
                 SELECT lag(k) OVER (PARTITION BY y, k % 8 ORDER BY k) AS l
                 FROM (SELECT * FROM q ORDER BY y, k LIMIT 160) WHERE y + 1 = 2)";
    assert_eq!(run(&ctx, sql).await, ["8 120"]);
}
