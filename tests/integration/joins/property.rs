//! Each listed condition builds its index, for every join type of the `DataFrame` API.

use datafusion::common::{Column, JoinType};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::*;
use datafusion_broadcast_join::prelude::*;
use rand::prelude::*;

use crate::conditions::SPELLINGS;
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
struct Case {
    seed: u64,
    condition: String,
    join_type: JoinType,
    broadcast_left: bool,
    indexed: bool,
    rows: [usize; 2],
    batch_size: usize,
    partitions: usize,
}

impl Case {
    fn random(seed: u64, condition: &str) -> Self {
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
        }
    }

    /// Returns the executed plan, or `None` if the condition itself fails on this data.
    async fn check(&self) -> Option<Plan> {
        let random = &mut StdRng::seed_from_u64(!self.seed);
        let spread = *[4, 40, 400].choose(random).unwrap();
        let [a, b] = self.rows.map(|rows| random_table(random, rows, spread));
        let config = SessionConfig::new()
            .with_batch_size(self.batch_size)
            .with_target_partitions(self.partitions);
        let ctx = session_with(config, RuntimeEnvBuilder::new());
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
fn built(plan: &Plan) -> usize {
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
    for seed in seeds(2 * SPELLINGS.len()) {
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
