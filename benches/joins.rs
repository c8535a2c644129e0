//! Building and probing each index, on one core: `cargo bench`.
//!
//! The indexes are private, so each is reached through a query in which one of the two dominates.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_broadcast_join::prelude::*;

const MANY: u64 = 100_000;
const SOME: u64 = 1000;

const CONDITIONS: [(&str, &str); 8] = [
    ("sorted", "b.x BETWEEN p.x AND p.x + 50"),
    ("interval", "p.x BETWEEN b.x AND b.x + 50"),
    ("keyed", "p.y % 100 = b.y % 100 AND p.x BETWEEN b.x AND b.x + 5000"),
    ("band", "abs(p.x - b.x) <= 25"),
    ("box", "p.x BETWEEN b.x AND b.x + 5000 AND p.y BETWEEN b.y AND b.y + 5000"),
    ("union", "p.x = b.x OR p.y = b.y"),
    ("text", "contains(p.word, b.word)"),
    ("edit_distance", "levenshtein(p.word, b.word) <= 1"),
];

async fn tables() -> SessionContext {
    let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1))
        .enable_broadcast_join();
    // The sum at the end must not spare the join its pairs.
    ctx.sql("SET broadcast_join.reduce = false").await.expect("the setting exists");
    for (name, rows) in [("one", 1), ("few", SOME), ("many", MANY)] {
        let sql = format!(
            "CREATE TABLE {name} AS SELECT value * 7919 % 1000003 AS x, value * 104729 % 999983 AS y, \
             substr(md5(value::TEXT), 1, 10) AS word FROM range({rows})"
        );
        ctx.sql(&sql).await.expect("the tables are generated");
    }
    ctx
}

fn joins(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime starts");
    let ctx = runtime.block_on(tables());
    let mut measure = |group, name, [probe, broadcast]: [&str; 2], condition, elements| {
        let sql = format!(
            "SELECT /*+ BROADCAST(b) */ sum(b.x) FROM {probe} p JOIN {broadcast} b ON {condition}"
        );
        let frame = runtime.block_on(ctx.sql_with_hints(&sql)).expect("the query is valid");
        let run = || runtime.block_on(frame.clone().collect()).expect("the query runs");
        let mut group = criterion.benchmark_group(group);
        group.sample_size(10).throughput(Throughput::Elements(elements));
        group.bench_function(name, |bencher| bencher.iter(run));
    };
    for (name, condition) in CONDITIONS {
        measure("build", name, ["one", "many"], condition, MANY);
        measure("probe", name, ["many", "few"], condition, MANY);
    }
    measure("probe", "loop", ["many", "few"], "(p.x * b.y + b.x) % 1000 = 7", MANY * SOME);
}

criterion_group!(benches, joins);
criterion_main!(benches);
