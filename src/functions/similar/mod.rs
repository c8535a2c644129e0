//! Joins on similar text, sets and hashes.
//!
//! | what is joined | planned in | searched by |
//! |---|---|---|
//! | text, by one of the `measures` | `text` | `count_filter` |
//! | text, by its `trigrams` | `text` | `prefix_filter`, on `tokens` |
//! | lists, by a `formula` of their overlap | `sets` | `prefix_filter`, on `tokens` |
//! | hashes, by their differing bits | `hashes` | `multi_index` |
//!
//! `sql` has the functions. The searches know nothing of Arrow.

mod count_filter;
mod formula;
mod hashes;
mod measures;
mod multi_index;
mod prefix_filter;
mod sets;
pub(crate) mod sql;
mod text;
mod tokens;
mod trigrams;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::ScalarUDF;

use crate::support::{IndexPlan, JoinSupport, Request, Sides};

/// Functions that compare text, and exact indexes for joins on similar text, sets and hashes.
///
/// It adds `jaro_similarity`, `jaro_winkler_similarity`, `damerau_levenshtein`, `similarity`,
/// `ratio`, `token_sort_ratio`, `token_set_ratio`, `soundex` and `bit_count`, and with the feature
/// `accents` also `strip_accents`. It indexes formulas of the size of an `array_intersect` too.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::prelude::SessionContext;
/// use datafusion_broadcast_join::{Similarity, prelude::*};
///
/// let ctx = SessionContext::new();
/// ctx.register_join_support(Arc::new(Similarity::default()));
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Similarity;

impl JoinSupport for Similarity {
    fn name(&self) -> &str {
        "similarity"
    }

    fn functions(&self) -> Vec<Arc<ScalarUDF>> {
        sql::all()
    }

    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        Ok([text::plan, hashes::plan, sets::plan].iter().find_map(|plan| plan(request, sides)))
    }
}
