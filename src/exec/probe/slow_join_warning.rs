//! Logs a warning, at most once per execution, if a large join checks far more pairs than it needs.
//!
//! Without an index, the number of pairs is known before a batch is probed, so the warning comes
//! before the wait. With an index, the pairs that it proposes are compared with the matches.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use datafusion::execution::TaskContext;

use crate::exec::join::Join;
use crate::options::{BroadcastJoinOptions, IndexMode};

/// About where a condition with a function call starts to take seconds.
const LARGE_PAIRS: usize = 20_000_000;
/// An index does poorly if it proposes this many times more pairs than matches plus probe rows.
const POOR: usize = 100;
const MAX_QUOTED_CHARS: usize = 300;

#[derive(Default)]
pub(crate) struct SlowJoinWarning {
    is_indexed: bool,
    is_silent: AtomicBool,
    pairs: AtomicUsize,
    /// The work that no index could avoid: the probe rows plus the matches.
    needed: AtomicUsize,
}

impl SlowJoinWarning {
    pub fn new(join: &Join, context: &TaskContext) -> Self {
        let mut index_scans =
            join.access_paths.iter().flat_map(|access_path| &access_path.index_scans);
        let options = BroadcastJoinOptions::of(context.session_config().options());
        let is_indexed = index_scans.any(|index_scan| index_scan.spec.compares_inputs());
        Self { is_indexed, is_silent: (options.index == IndexMode::None).into(), ..Self::default() }
    }

    /// Called before a batch is probed.
    pub fn expect(&self, join: &Join, probe_rows: usize, build_rows: usize) {
        match self.is_indexed {
            true => self.add(join, 0, probe_rows),
            false => self.add(join, probe_rows.saturating_mul(build_rows), 0),
        }
    }

    pub fn count(&self, join: &Join, candidates: usize, matches: usize) {
        if self.is_indexed {
            self.add(join, candidates, matches);
        }
    }

    fn add(&self, join: &Join, pairs: usize, needed: usize) {
        let pairs = self.pairs.fetch_add(pairs, Relaxed).saturating_add(pairs);
        let needed = self.needed.fetch_add(needed, Relaxed) + needed;
        if pairs < LARGE_PAIRS.max(needed.saturating_mul(POOR))
            || self.is_silent.swap(true, Relaxed)
        {
            return;
        }
        let Some(mut text) = join.condition.describe(&join.scope) else { return };
        if let Some((end, _)) = text.char_indices().nth(MAX_QUOTED_CHARS) {
            text.replace_range(end.., "...");
        }
        match self.is_indexed {
            true => log::warn!(
                "a large join compares far more pairs of rows than match, because no index fits {text} well"
            ),
            false => {
                log::warn!("a large join compares every pair of rows, because no index fits {text}")
            }
        }
    }
}
