//! Work and memory stay in proportion to the job. The tests count rows and bytes, and time nothing.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;

use crate::support::{
    executed, explain, metric, operator, plan, run, session, session_with, shown,
};

#[tokio::test]
async fn a_few_rows_are_held_while_their_partners_stream_past() {
    let ctx = session();
    let (few, many) = ("range(1, 3) a", "range(200000) b");
    let below = "b.value % 1000 < a.value * 10";
    for sql in [
        format!("SELECT a.value, max(b.value) FROM {few} JOIN {many} ON {below} GROUP BY 1"),
        format!("SELECT a.value, (SELECT max(b.value) FROM {many} WHERE {below}) FROM {few}"),
        format!(
            "SELECT a.value, b.value FROM {few} LEFT JOIN {many} ON {below} \
             QUALIFY row_number() OVER (PARTITION BY a.value ORDER BY b.value DESC) = 1"
        ),
    ] {
        let (rows, plan) = executed(&ctx, &sql).await;
        assert_eq!(rows, ["1 199009", "2 199019"], "{sql}");
        assert_eq!((metric(&plan, "held_left"), metric(&plan, "held_right")), (2, 0), "{sql}");
    }
}

#[tokio::test]
async fn a_few_texts_get_no_index_of_many_keywords() {
    let ctx = session();
    run(&ctx, "CREATE TABLE texts(s TEXT) AS VALUES ('see k12k and k345k'), ('none')").await;
    run(&ctx, "CREATE TABLE words AS SELECT 'k' || value || 'k' AS w FROM range(20000)").await;
    for side in ["texts", "words"] {
        let sql =
            format!("SELECT /*+ BROADCAST({side}) */ w FROM texts JOIN words ON contains(s, w)");
        let (rows, plan) = executed(&ctx, &sql).await;
        assert_eq!((rows, metric(&plan, "built_text")), (vec!["k12k".into(), "k345k".into()], 0));
    }
}

#[tokio::test]
async fn an_or_under_unique_keys_needs_one_hash_table() {
    let ctx = session();
    run(
        &ctx,
        "CREATE TABLE t AS SELECT value AS k, value % 2 AS x, value % 3 AS y FROM range(600)",
    )
    .await;
    let sql = "SELECT count(*) FROM t a JOIN t b ON a.k = b.k AND (a.x = b.y OR a.y + 1 = b.x)";
    let (rows, plan) = executed(&ctx, sql).await;
    assert_eq!((rows, metric(&plan, "built_hash")), (vec!["300".into()], 1));
}

#[tokio::test]
async fn totals_of_rows_with_one_partner_are_merged_in_the_join() {
    let config = SessionConfig::new().with_target_partitions(1).with_batch_size(500);
    let ctx = session_with(config, RuntimeEnvBuilder::new());
    run(&ctx, "CREATE TABLE t AS SELECT value AS k, value % 2 AS g FROM range(20000)").await;
    let sql = "SELECT a.g, count(*) FROM t a JOIN t b ON a.k = b.k AND a.g <= b.k GROUP BY 1";
    let (rows, plan) = executed(&ctx, sql).await;
    assert_eq!(rows, ["0 10000", "1 10000"]);
    assert!(metric(&plan, "output_rows") < 1000, "{}", explain(&plan));
}

#[tokio::test]
async fn reordering_keeps_an_equality_over_three_inputs() {
    let ctx = session();
    run(&ctx, "CREATE TABLE t AS SELECT value AS k FROM range(10)").await;
    let sql = "SELECT count(*) FROM t a CROSS JOIN t b JOIN t c ON c.k = a.k + b.k AND c.k > a.k";
    let (rows, plan) = executed(&ctx, sql).await;
    assert!(rows == ["45"] && explain(&plan).contains("CrossJoinExec"), "{}", explain(&plan));
}

#[tokio::test]
async fn wide_rows_come_out_in_pieces_and_are_ranked_in_pieces() {
    let ctx = session();
    let wide = "arrow_cast(repeat(chr(65 + value::INT), 1000000), 'Utf8')";
    run(&ctx, &format!("CREATE TABLE b AS SELECT value AS id, {wide} AS s FROM range(5)")).await;
    let pairs = operator(&plan(&ctx, "SELECT s FROM range(40) a JOIN b ON a.value >= id").await);
    let batches = collect(pairs.unwrap(), ctx.task_ctx()).await.unwrap();
    assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 190);
    assert!(batches.iter().all(|batch| batch.num_rows() < 40));

    let greatest =
        "SELECT ascii((SELECT max(s) FROM b WHERE id <= a.value % 5)) AS c FROM range(200) a";
    assert_eq!(run(&ctx, &format!("SELECT sum(c) FROM ({greatest})")).await, ["13400"]);
}

#[tokio::test]
async fn a_dictionary_comes_out_as_it_went_in() {
    let ctx =
        session_with(SessionConfig::new().with_target_partitions(1), RuntimeEnvBuilder::new());
    let coded = "arrow_cast(md5(value::TEXT), 'Dictionary(Int32, Utf8)')";
    run(&ctx, &format!("CREATE TABLE b AS SELECT value AS id, {coded} AS d FROM range(5000)"))
        .await;
    let sql =
        "SELECT d FROM range(90000) a LEFT JOIN b ON a.value % 5000 = id AND a.value % 9 < id % 3";
    let batches = collect(plan(&ctx, sql).await, ctx.task_ctx()).await.unwrap();
    let lengths = batches.iter().map(|batch| batch["d"].as_any_dictionary().values().len());
    assert!(batches.len() > 1 && lengths.into_iter().all(|len| len == 5000));
}

#[tokio::test]
async fn an_as_of_join_that_spills_reads_each_row_a_few_times() {
    let config = SessionConfig::new().with_target_partitions(1);
    let (roomy, tight) =
        (session(), session_with(config, RuntimeEnvBuilder::new().with_memory_limit(400_000, 1.0)));
    for (key, comparison, on) in [
        ("#", ">=", ""),
        ("#", "<", "USING (k)"),
        ("lpad((#)::TEXT, 6, '0')", ">", ""),
        ("(#) / 20000", "<=", ""),
    ] {
        let side = |step: i32| {
            let key = key.replace('#', &format!("value * {step} % 60013"));
            format!("(SELECT value % 2 AS k, {key} AS t FROM range(40000))")
        };
        let sql = format!(
            "SELECT count(b.t), sum(b.t::BIGINT) FROM {} a ASOF JOIN {} b MATCH_CONDITION (a.t {comparison} b.t) {on}",
            side(7919),
            side(613)
        );
        let (rows, plan) = executed(&tight, &sql).await;
        assert_eq!(rows, run(&roomy, &sql).await, "{sql}");
        assert_eq!(shown(&plan, "keep").as_deref(), Some("best(1)"));
        // Each chunk gives nearly every probe row a candidate.
        assert!(metric(&plan, "spill_count") > 0 && metric(&plan, "candidates") < 130_000, "{sql}");
    }
}

#[tokio::test]
async fn many_small_dictionaries_with_narrow_keys_are_held() {
    let coded =
        "arrow_cast(arrow_cast((value % 100)::TEXT, 'Utf8View'), 'Dictionary(Int8, Utf8View)')";
    let sql = format!(
        "SELECT max(d::TEXT) FROM (SELECT value * 6007 AS t FROM range(5)) a \
         ASOF JOIN (SELECT value, {coded} AS d FROM range(30000)) b MATCH_CONDITION (t >= value)"
    );
    assert_eq!(run(&session(), &sql).await, ["7"]);
}

#[tokio::test]
async fn a_wide_column_that_the_condition_does_not_read_leaves_its_matches_whole() {
    let sql = "SELECT count(*), sum(length(s)) FROM (SELECT value AS x, repeat('s', 100000) AS s FROM range(9)) \
               JOIN range(3000) b ON (x ^ b.value) % 50 = 1";
    assert_eq!(run(&session(), sql).await, ["541 54100000"]);
}
