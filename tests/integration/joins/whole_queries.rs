//! Random whole queries, with the extension on against off.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use rand::prelude::*;

use super::property::seeds;
use crate::support::{explain, operator, register, session_with, sorted_rows};

/// Every relation has the columns `k`, `x`, `s` and `d`. `s` is a number only where `k` is 0.
const CONDITIONS: [&str; 12] = [
    "{l}.k = {r}.k",
    "{l}.k = {r}.k AND {l}.x < {r}.x",
    "{l}.x = {r}.x AND {l}.k >= {r}.k",
    "{l}.x BETWEEN {r}.x AND {r}.x + 3",
    "abs({l}.x - {r}.x) <= 1 AND {l}.k <> {r}.k",
    "{l}.d = {r}.d AND {l}.x > {r}.x + 20",
    "({l}.x = {r}.x OR {l}.x = {r}.k)",
    "{l}.k = {r}.k AND starts_with({l}.s, {r}.s)",
    "{l}.k = {r}.k AND CAST({l}.s AS BIGINT) > {r}.x",
    "{l}.x = {r}.x AND CASE WHEN {r}.k = 0 THEN CAST({r}.s AS BIGINT) END >= {l}.k",
    "({l}.k IS NOT DISTINCT FROM {r}.k) AND {l}.x BETWEEN {r}.x - 2 AND {r}.x",
    "{l}.x = {r}.x AND 10 / ({l}.x - {r}.x + 1) > {l}.k",
];
const HINTS: [&str; 5] =
    ["BROADCAST", "MERGE", "SHUFFLE_HASH", "SHUFFLE_REPLICATE_NL", "NO_BROADCAST"];
const JOINS: [&str; 7] = ["", "", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"];

struct Writer(StdRng);

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.0).unwrap()
    }

    fn condition(&mut self, left: &str, right: &str) -> String {
        self.pick(&CONDITIONS).replace("{l}", left).replace("{r}", right)
    }

    fn relation(&mut self, depth: usize) -> String {
        if depth == 0 {
            return self.pick(&["few", "some", "many", "viewed"]).into();
        }
        let inner = self.relation(depth - 1);
        match self.0.random_range(0..9) {
            0 => format!("(SELECT * FROM {inner} WHERE x % 7 < {})", self.0.random_range(0..5)),
            1 => format!("(SELECT k, x, min(s) AS s, min(d) AS d FROM {inner} GROUP BY k, x)"),
            2 => format!("(SELECT * FROM {inner} ORDER BY x, k, s, d LIMIT 25)"),
            3 => format!("(SELECT * FROM {inner} UNION ALL SELECT * FROM few)"),
            4 => format!(
                "(SELECT a.k, b.x, c.s, c.d FROM few a, few b, {inner} c WHERE {} AND {})",
                self.condition("c", "a"),
                self.condition("c", "b")
            ),
            5 => format!(
                "(SELECT * FROM {inner} a WHERE a.k = 1 OR EXISTS (SELECT 1 FROM some b WHERE {}))",
                self.condition("a", "b")
            ),
            _ => self.join(&inner),
        }
    }

    fn join(&mut self, inner: &str) -> String {
        let mut inputs = [inner, self.pick(&["few", "some", "viewed"])];
        inputs.shuffle(&mut self.0);
        let hint = match self.0.random_bool(0.4) {
            true => format!("/*+ {}({}) */", self.pick(&HINTS), self.pick(&["a", "b"])),
            false => String::new(),
        };
        let (kind, condition) = (self.pick(&JOINS), self.condition("a", "b"));
        let other = if kind.contains(' ') { "a" } else { "b" };
        let [left, right] = inputs;
        format!(
            "(SELECT {hint} a.k, {other}.x, a.s, {other}.d FROM {left} a {kind} JOIN {right} b ON {condition})"
        )
    }

    fn query(&mut self) -> String {
        let depth = self.0.random_range(0..3);
        let inner = self.relation(depth);
        let top = self.pick(&[
            "SELECT * FROM {}",
            "SELECT * FROM {} WHERE x > 10 AND (k IS NULL OR k < 3)",
            "SELECT k, count(*), sum(x), max(s) FROM {} GROUP BY k",
            "SELECT count(*), min(x), max(x) FROM {}",
            "SELECT x, k FROM {} ORDER BY x DESC, k LIMIT 7",
            "SELECT x FROM {} ORDER BY x NULLS FIRST LIMIT 3",
            "SELECT count(*) FROM (SELECT * FROM {} LIMIT 11)",
            "SELECT DISTINCT d FROM {}",
        ]);
        top.replace("{}", &self.join(&inner))
    }
}

async fn session(
    random: &mut StdRng,
    limit: Option<usize>,
    folder: &std::path::Path,
) -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(random.random_range(1..=3))
        .with_batch_size(*[16, 8192].choose(random).unwrap())
        .set_bool("datafusion.execution.parquet.pushdown_filters", random.random());
    let runtime = limit
        .into_iter()
        .fold(RuntimeEnvBuilder::new(), |runtime, bytes| runtime.with_memory_limit(bytes, 1.0));
    let ctx = session_with(config, runtime);
    for (name, rows) in [("few", 6), ("some", 60), ("many", 1500)] {
        let step = random.random_range(1..50);
        let sql = format!(
            "SELECT k, x, arrow_cast(CASE WHEN k = 0 THEN '' ELSE 'not the number ' END || (value % 40), 'Utf8View') AS s,
                    arrow_cast('code ' || (value % 9), 'Dictionary(Int32, Utf8)') AS d
             FROM (SELECT value, nullif(value % 5, 4) AS k, nullif(value * {step} % 97, 13) AS x FROM range({rows}))
             ORDER BY x"
        );
        let batches = session_with(SessionConfig::new(), RuntimeEnvBuilder::new())
            .sql(&sql)
            .await
            .unwrap()
            .collect()
            .await
            .unwrap();
        register(&ctx, name, &batches[0], rows / 3, 2);
    }
    let path = folder.join("some.parquet").display().to_string();
    let plain = ctx.copied_config().set_usize("datafusion.execution.parquet.max_row_group_size", 8);
    let writer = SessionContext::new_with_config(plain);
    let rows = writer.read_table(ctx.table_provider("some").await.unwrap()).unwrap();
    rows.write_parquet(&path, Default::default(), None).await.unwrap();
    ctx.register_parquet("stored", &path, Default::default()).await.unwrap();
    ctx.sql("CREATE VIEW viewed AS SELECT * FROM stored WHERE x <> 5 OR x IS NULL").await.unwrap();
    ctx
}

#[tokio::test]
async fn whole_queries_give_the_same_rows_on_and_off() {
    let (mut queries, mut taken) = (0, 0);
    for seed in seeds(12) {
        let (mut writer, folder) =
            (Writer(StdRng::seed_from_u64(seed)), tempfile::tempdir().unwrap());
        let ctx = session(&mut writer.0, (seed % 3 == 0).then_some(2 << 20), folder.path()).await;
        for _ in 0..16 {
            let sql = writer.query();
            let run = async |enabled: bool| {
                ctx.sql(&format!("SET broadcast_join.enabled = {enabled}")).await?;
                let plan = ctx.sql_with_hints(&sql).await?.create_physical_plan().await?;
                let rows = collect(plan.clone(), ctx.task_ctx()).await;
                rows.map(|rows| (sorted_rows(&rows), plan))
            };
            queries += 1;
            let Ok((expected, _)) = run(false).await else { continue };
            let (rows, plan) =
                run(true).await.unwrap_or_else(|error| panic!("{seed}: {sql}: {error}"));
            assert!(
                rows == expected,
                "{seed}: {sql}: {} rows, not {}\n{}",
                rows.len(),
                expected.len(),
                explain(&plan)
            );
            taken += usize::from(operator(&plan).is_some());
        }
    }
    assert!(2 * taken > queries, "only {taken} of {queries} queries ran our operator");
}
