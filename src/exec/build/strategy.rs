//! Decides how much is built before the first probe row, so that nothing is built before it has paid.
//!
//! Costs are counted in the pairs of rows that a scan checks in the same time. Where an index may not
//! repay its cost, the rows are scanned until that has cost as much, as in the ski rental problem.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::grouped::GroupedRows;
use super::memory_estimate::mean_key_bytes;
use crate::condition::{Hoisting, IndexScan};
use crate::index::{IndexKind, TextMatch};
use crate::kernels::Role;
use crate::tuning::{ShortCut, Threshold};

/// An index over so few rows costs too little to think about, unless they are long patterns.
const ALWAYS_INDEXED_ROWS: Threshold = Threshold::new(4096, 16);
/// Keeps the choice of an effort far cheaper than any effort.
const ROWS_PER_SAMPLED: usize = 8;
/// Indexing a row costs about as much as scanning this many pairs in groups, or in the loop.
const GROUPED_PAIRS_PER_ROW: usize = 12;
const LOOPED_PAIRS_PER_ROW: usize = 32;
/// Searching so many bytes of a text costs as much as another pair.
const TEXT_BYTES_PER_PAIR: usize = 256;
/// A first probe batch that is shorter than this is likely to be the only one.
const SHORT_BATCH_ROWS: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum ProbeRows {
    Exactly(usize),
    About(usize),
    /// Enough to repay any index.
    Many,
}

pub(crate) struct BuildStrategy {
    pub searches: bool,
    /// The pairs that a provisional table may scan.
    pub allowance: Option<usize>,
    pub hoisting: Hoisting,
    pub arranges: bool,
}

/// What is known of both sides before the build.
pub(crate) struct BuildStatistics<'a> {
    pub build: &'a [RecordBatch],
    pub grouped: &'a [GroupedRows<'a>],
    pub probe_sample: &'a RecordBatch,
    pub probe_rows: ProbeRows,
    /// Whether the operators above may stop after a few rows.
    pub is_limited: bool,
}

/// What a text index costs for each pattern, and a scan for each pair.
struct TextCosts {
    per_pattern: usize,
    per_pair: usize,
}

impl BuildStrategy {
    pub const FULL: Self =
        Self { searches: true, allowance: None, hoisting: Hoisting::On, arranges: true };
}

impl BuildStatistics<'_> {
    pub fn strategy(&self) -> Result<BuildStrategy> {
        let rows: usize = self.build.iter().map(RecordBatch::num_rows).sum();
        let seen = self.probe_sample.num_rows();
        let sample = self.probe_sample.slice(0, seen.min(rows.div_ceil(ROWS_PER_SAMPLED)));
        if self.has_too_few_texts() && ShortCut::ScannedTexts.is_taken() {
            return Ok(BuildStrategy { searches: false, ..BuildStrategy::FULL });
        }
        let (expected, assured) = match self.probe_rows {
            ProbeRows::Many => return Ok(BuildStrategy::FULL),
            ProbeRows::About(rows) if seen < SHORT_BATCH_ROWS => (rows, seen),
            ProbeRows::About(rows) | ProbeRows::Exactly(rows) => (rows, rows),
        };
        let index_cost: usize = self.grouped.iter().map(|one| self.index_cost(one)).sum();
        let searchable: usize = self.grouped.iter().map(|one| one.searchable_rows).sum();
        let is_dear = searchable > ALWAYS_INDEXED_ROWS.get()
            || index_cost > LOOPED_PAIRS_PER_ROW * ALWAYS_INDEXED_ROWS.get();
        if rows <= ALWAYS_INDEXED_ROWS.get() && !is_dear {
            return Ok(BuildStrategy::FULL);
        }
        // For each probe row.
        let (mut pairs, mut searchable_pairs) = (0.0, 0.0);
        for one in self.grouped {
            let pairing = one.pairing(&sample)?;
            pairs += pairing.all as f64 / sample.num_rows() as f64;
            searchable_pairs += pairing.searchable as f64 / sample.num_rows() as f64;
        }
        let defers = is_dear
            && (self.is_limited || searchable_pairs * (assured as f64) < index_cost as f64)
            && ShortCut::DeferredIndex.is_taken();
        let reads_few_rows =
            !self.grouped.is_empty() && pairs * (expected as f64) < rows as f64 / 2.0;
        let may_stop_soon = self.is_limited && defers;
        // The loop reads the rows in the order in which they came.
        let loops =
            defers && self.grouped.iter().any(|one| one.index_scan.spec.equalities.is_empty());
        Ok(BuildStrategy {
            searches: !defers,
            allowance: defers.then_some(index_cost),
            hoisting: if reads_few_rows || may_stop_soon { Hoisting::Off } else { Hoisting::On },
            arranges: !may_stop_soon && !loops,
        })
    }

    fn index_cost(&self, grouped: &GroupedRows) -> usize {
        let spec = &grouped.index_scan.spec;
        match self.text_costs(grouped.index_scan).filter(|_| spec.holds_patterns()) {
            Some(costs) => grouped.searchable_rows * costs.per_pattern / costs.per_pair,
            None if spec.equalities.is_empty() => grouped.searchable_rows * LOOPED_PAIRS_PER_ROW,
            None => grouped.searchable_rows * GROUPED_PAIRS_PER_ROW,
        }
    }

    /// Where the texts are held, each probe batch is indexed, and only many texts repay that.
    fn has_too_few_texts(&self) -> bool {
        let [only] = self.grouped else { return false };
        let Some(costs) =
            self.text_costs(only.index_scan).filter(|_| only.index_scan.spec.is_flipped())
        else {
            return false;
        };
        only.mean_group_rows() * costs.per_pair < costs.per_pattern
    }

    fn text_costs(&self, index_scan: &IndexScan) -> Option<TextCosts> {
        let IndexKind::Text { keys, patterns, matching } = index_scan.spec.kind else {
            return None;
        };
        let length = |role: Role| {
            let probe = std::slice::from_ref(self.probe_sample);
            mean_key_bytes(
                &index_scan.keys[role][keys[role]],
                if role == Role::Probe { probe } else { self.build },
            )
        };
        let is_anchored = matches!(matching, TextMatch::StartsWith | TextMatch::EndsWith);
        let searched_bytes = if is_anchored { 0 } else { length(patterns.other()) };
        Some(TextCosts {
            per_pattern: matching.cost_in_pairs(length(patterns)),
            per_pair: 1 + searched_bytes / TEXT_BYTES_PER_PAIR,
        })
    }
}
