//! The state from which one query is written, and the notation for its two spellings.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DFSchema, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::*;
use rand::prelude::*;

use super::tables::{Table, draw, pool};

const SAMPLE_ROWS: usize = 48;

pub static DATAFUSION: LazyLock<SessionState> = LazyLock::new(|| SessionContext::new().state());

pub struct Writer {
    pub random: StdRng,
    pub pool: RecordBatch,
    pub tables: Vec<Table>,
    /// Most short cuts need stored tables, no hint and default settings all at once.
    pub is_plain: bool,
    /// Random pairs of rows of `a` and `b`, on which expressions are tried.
    sample: RecordBatch,
    schema: Arc<DFSchema>,
}

impl Writer {
    pub fn new(mut random: StdRng) -> Self {
        let pool = pool(&mut random);
        let [a, b] = [(); 2].map(|()| draw(&mut random, &pool, SAMPLE_ROWS));
        let of = |name: &str| {
            let schema: &Schema = pool.schema_ref();
            DFSchema::try_from_qualified_schema(TableReference::bare(name), schema).unwrap()
        };
        let schema = Arc::new(of("a").join(&of("b")).unwrap());
        let columns = [a.columns(), b.columns()].concat();
        let sample = RecordBatch::try_new(Arc::clone(schema.inner()), columns).unwrap();
        Self { is_plain: random.random_bool(0.4), random, pool, tables: vec![], sample, schema }
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.random.random_bool(share)
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.random.random_range(0..end)
    }

    /// The values of an expression on the sample, unless DataFusion refuses it or fails.
    pub fn values(&self, sql: &str) -> Option<ArrayRef> {
        let context = SimplifyContext::builder().with_schema(Arc::clone(&self.schema)).build();
        let simplifier = ExprSimplifier::new(context);
        let evaluate = || {
            let expr = DATAFUSION.create_logical_expr(&spelled(sql, true), &self.schema)?;
            let expr = simplifier.simplify(simplifier.coerce(expr, &self.schema)?)?;
            let values =
                DATAFUSION.create_physical_expr(expr, &self.schema)?.evaluate(&self.sample);
            values?.into_array(SAMPLE_ROWS)
        };
        // Some of DataFusion's functions overflow in a debug build.
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(evaluate)).ok()?.ok()
    }
}

/// SQL that a user writes in one way, and that the brute force needs in another.
pub fn either(own: &str, reference: &str) -> String {
    format!("«{own}¦{reference}»")
}

/// Resolves each [`either`].
pub fn spelled(sql: &str, is_reference: bool) -> String {
    let (mut text, mut are_wanted) = (String::new(), vec![]);
    for next in sql.chars() {
        match next {
            '«' => are_wanted.push(!is_reference),
            '¦' => *are_wanted.last_mut().unwrap() = is_reference,
            '»' => _ = are_wanted.pop(),
            _ if are_wanted.contains(&false) => {}
            _ => text.push(next),
        }
    }
    text
}

/// Makes an expression on `a` and `b` one on these two tables.
pub fn renamed(sql: &str, [a, b]: [&str; 2]) -> String {
    let words = sql.split_inclusive(|next: char| !next.is_alphanumeric() && next != '_');
    let rename = |word: &str| match word {
        "a." => format!("{a}."),
        "b." => format!("{b}."),
        other => other.into(),
    };
    words.map(rename).collect()
}
