//! The warning that a large join is comparing every pair of rows.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::execution::TaskContext;
use datafusion::physical_expr_common::physical_expr::fmt_sql;

use crate::condition::Predicate;
use crate::exec::join::Join;
use crate::options::{BroadcastJoinOptions, IndexMode};

/// About where a condition with a function call starts to take seconds.
const LARGE_PAIRS: usize = 20_000_000;
const MAX_QUOTED_CHARS: usize = 300;

/// The pairs left before the warning. Zero once it is given, or if there is none to give.
pub(crate) struct UnindexedPairs(AtomicUsize);

impl UnindexedPairs {
    pub fn new(join: &Join, context: &TaskContext) -> Self {
        let mut passes = join.accesses.iter().flat_map(|access| &access.passes);
        let options = BroadcastJoinOptions::of(context.session_config().options());
        let is_news =
            options.index != IndexMode::None && !passes.any(|pass| pass.spec.compares_inputs());
        Self(AtomicUsize::new(if is_news { LARGE_PAIRS } else { 0 }))
    }

    pub fn add(&self, join: &Join, pairs: usize) {
        let count_down = |left: usize| (left > 0).then(|| left.saturating_sub(pairs));
        if !self.0.fetch_update(Relaxed, Relaxed, count_down).is_ok_and(|left| left <= pairs) {
            return;
        }
        let terms = join.condition.across_inputs(&join.scope);
        if matches!(&terms, Predicate::All(terms) if terms.is_empty()) {
            return;
        }
        let mut text = fmt_sql(terms.to_expr().as_ref()).to_string();
        if let Some((end, _)) = text.char_indices().nth(MAX_QUOTED_CHARS) {
            text.replace_range(end.., "...");
        }
        log::warn!("a large join compares every pair of rows, because no index fits {text}");
    }
}
