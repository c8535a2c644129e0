//! Random joins against the brute-force oracle.
//!
//! `BJOIN_TEST_ROUNDS=50 cargo test property` runs a longer search.

use datafusion::common::{Column, JoinType};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use rand::prelude::*;

use super::spellings::SPELLINGS;
use crate::data::random_table;
use crate::oracle::{expected_rows, joined_schema, matching_pairs};
use crate::support::{Plan, explain, metric, operator, register, session_with, shown, sorted_rows};

const JOIN_TYPES: [JoinType; 10] = [
    JoinType::Inner,
    JoinType::Left,
    JoinType::Right,
    JoinType::Full,
    JoinType::LeftSemi,
    JoinType::RightSemi,
    JoinType::LeftAnti,
    JoinType::RightAnti,
    JoinType::LeftMark,
    JoinType::RightMark,
];

#[derive(Debug)]
pub struct Case {
    seed: u64,
    condition: String,
    pub join_type: JoinType,
    pub broadcast_left: bool,
    pub indexed: bool,
    pub rows: [usize; 2],
    pub batch_size: usize,
    partitions: usize,
    memory_limit: Option<usize>,
}

impl Case {
    pub fn random(seed: u64, condition: &str) -> Self {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut rows = || *[0, 1, 2, 9, 30, 30, 30, 70, 70, 70].choose(random).unwrap();
        Self {
            seed,
            condition: condition.into(),
            rows: [rows(), rows()],
            join_type: *JOIN_TYPES.choose(random).unwrap(),
            broadcast_left: random.random(),
            indexed: random.random_bool(0.8),
            batch_size: *[1, 2, 8192, 8192].choose(random).unwrap(),
            partitions: random.random_range(1..=4),
            memory_limit: None,
        }
    }

    /// Returns the executed plan, or `None` if the condition itself fails on this data.
    pub async fn check(&self) -> Option<Plan> {
        let random = &mut StdRng::seed_from_u64(!self.seed);
        let spread = *[4, 40, 400].choose(random).unwrap();
        let [a, b] = self.rows.map(|rows| random_table(random, rows, spread));
        let mut config = SessionConfig::new()
            .with_batch_size(self.batch_size)
            .with_target_partitions(self.partitions);
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(limit) = self.memory_limit {
            runtime = runtime.with_memory_limit(limit, 1.0);
            config = config.with_round_robin_repartition(false);
        }
        let ctx = session_with(config, runtime);
        if !self.indexed {
            ctx.sql("SET broadcast_join.index = none").await.unwrap();
        }
        let condition = ctx.parse_sql_expr(&self.condition, &joined_schema(&a, &b)).unwrap();
        let pairs = matching_pairs(&a, &b, &condition).ok()?;

        for (name, table) in [("a", &a), ("b", &b)] {
            // Planning takes time for every column.
            let is_used = |column: &usize| {
                let name = table.schema_ref().field(*column).name();
                *column < 3 || condition.column_refs().iter().any(|used| used.name == *name)
            };
            let used: Vec<usize> = (0..table.num_columns()).filter(is_used).collect();
            let table = &table.project(&used).unwrap();
            let chunk_rows = table.num_rows() / random.random_range(1..=5) + 1;
            register(&ctx, name, table, chunk_rows, random.random_range(1..=self.partitions));
        }
        let (mut left, mut right) = (ctx.table("a").await.unwrap(), ctx.table("b").await.unwrap());
        if self.broadcast_left {
            left = left.broadcast().unwrap();
        } else {
            right = right.broadcast().unwrap();
        }
        let joined = left.join_on(right, self.join_type, [condition]).unwrap();
        let is_kept =
            |column: &Column| ["id", "label", "list", "mark"].contains(&column.name.as_str());
        let kept = joined.schema().columns().into_iter().filter(is_kept).map(Expr::Column);
        let plan = joined.select(kept).unwrap().create_physical_plan().await;
        let plan = plan.unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let batches = collect(plan.clone(), ctx.task_ctx()).await;
        let batches =
            batches.unwrap_or_else(|error| panic!("{self:?}: {error}\n{}", explain(&plan)));

        let (rows, expected) =
            (sorted_rows(&batches), expected_rows(self.join_type, &pairs, self.rows));
        let difference = rows.iter().zip(&expected).find(|(row, expected)| row != expected);
        assert!(
            rows == expected,
            "{self:?}: {} rows, not {}; {difference:?}\n{}",
            rows.len(),
            expected.len(),
            explain(&plan)
        );
        if operator(&plan).is_some() {
            assert!(batches.iter().all(|batch| batch.num_rows() <= self.batch_size), "{self:?}");
            assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0, "{self:?}");
        }
        Some(plan)
    }
}

/// Seeds for `per_round` cases in each round.
pub fn seeds(per_round: usize) -> impl Iterator<Item = u64> {
    let rounds = std::env::var("BJOIN_TEST_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    0..rounds * per_round as u64
}

fn spelling(seed: u64) -> (&'static str, &'static str) {
    SPELLINGS[seed as usize % SPELLINGS.len()]
}

/// How many indexes of any kind were built.
pub fn built(plan: &Plan) -> usize {
    [
        "hash",
        "sorted",
        "interval",
        "box",
        "text",
        "edit_distance",
        "bounds",
        "rules",
        "list",
        "filter",
    ]
    .iter()
    .map(|kind| metric(plan, &format!("built_{kind}")))
    .sum()
}

#[tokio::test]
async fn every_spelling_gives_the_oracles_rows_from_its_index() {
    let (mut cases, mut checked) = (0, 0);
    for seed in seeds(4 * SPELLINGS.len()) {
        let (condition, indexes) = spelling(seed);
        let case = Case::random(seed, condition);
        cases += 1;
        let Some(plan) = case.check().await else { continue };
        checked += 1;
        let (of_left, of_right) = indexes.split_once('/').unwrap_or((indexes, indexes));
        let index = if !case.indexed {
            "none"
        } else if case.broadcast_left {
            of_left
        } else {
            of_right
        };
        let side = if case.broadcast_left { "left (hint)" } else { "right (hint)" };
        assert_eq!(shown(&plan, "index").as_deref(), Some(index), "{case:?}");
        assert_eq!(shown(&plan, "broadcast").as_deref(), Some(side), "{case:?}");
        if !case.rows.contains(&0) {
            let passes = if index == "none" { 0 } else { index.split('|').count() };
            // A few rows are looped over, where an index has much to do for each probe row.
            let may_loop = case.rows.iter().any(|&rows| rows < 70) && built(&plan) == 0;
            assert!(built(&plan) == passes || may_loop, "{case:?}");
        }
    }
    assert!(checked * 10 > cases * 9, "only {checked} of {cases} cases have an answer");
}

#[tokio::test]
async fn sides_long_enough_for_runs_layers_and_sampling() {
    for seed in seeds(SPELLINGS.len()) {
        let mut case = Case::random(seed + (1 << 32), spelling(seed).0);
        case.rows =
            *[[700, 40], [40, 700], [300, 270]].choose(&mut StdRng::seed_from_u64(seed)).unwrap();
        case.batch_size = case.batch_size.max(600);
        case.check().await;
    }
}

fn random_condition(random: &mut StdRng, depth: usize) -> String {
    const ONE_SIDED: [&str; 5] = ["a.flag", "b.w > 2", "a.x IS NULL", "b.s LIKE 'a%'", "a.k = b.k"];
    match random.random_range(if depth == 0 { 6..12 } else { 0..9 }) {
        0..3 => format!(
            "({} AND {})",
            random_condition(random, depth - 1),
            random_condition(random, depth - 1)
        ),
        3..5 => format!(
            "({} OR {})",
            random_condition(random, depth - 1),
            random_condition(random, depth - 1)
        ),
        5 => format!("(NOT {})", random_condition(random, depth - 1)),
        6 => format!("({})", ONE_SIDED.choose(random).unwrap()),
        _ => format!("({})", SPELLINGS.choose(random).unwrap().0),
    }
}

#[tokio::test]
async fn conditions_that_mix_and_or_and_not() {
    let mut indexed = 0;
    for seed in seeds(300) {
        let condition = random_condition(&mut StdRng::seed_from_u64(seed), 3);
        let plan = Case::random(seed + (2 << 32), &condition).check().await;
        indexed += usize::from(plan.is_some_and(|plan| built(&plan) > 0));
    }
    assert!(indexed > 100, "only {indexed} cases used an index");
}

#[tokio::test]
async fn a_pool_so_small_that_the_broadcast_side_spills() {
    let mut chunked = 0;
    for seed in seeds(SPELLINGS.len()) {
        let (condition, index) = spelling(seed);
        let mut case = Case::random(seed + (3 << 32), condition);
        case.rows[usize::from(!case.broadcast_left)] = 120;
        case.memory_limit =
            Some(if index.contains("text") || index.contains("edit") { 300_000 } else { 14_000 });
        let plan = case.check().await;
        chunked += usize::from(plan.is_some_and(|plan| metric(&plan, "spill_count") > 1));
    }
    assert!(chunked > SPELLINGS.len() / 2, "only {chunked} cases ran in chunks");
}
