//! Decides how much is built before probing starts, so that nothing is built before it has paid.
//!
//! [`BuildStatistics::strategy`] is the one place that chooses between index and scan. It counts
//! costs in the pairs of rows that a scan checks in the same time. If an index may not repay its
//! cost, it is deferred: the rows are scanned until that has cost as much as the index would. As in
//! the ski rental problem, the total is then at most about twice that of the better choice.
//!
//! Two checks may later overrule the choice of an index, each for one probe batch at a time:
//!
//! - `sampling::filters_poorly` runs the nested loop if the index proposes too many pairs.
//! - `JoinTable::scans_faster_than` scans whole groups if a top k has to ask the index for too many
//!   rows.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::grouped::GroupedRows;
use super::memory_estimate::mean_key_bytes;
use crate::condition::{Hoisting, IndexScan};
use crate::index::{PatternMatch, TextMatch};
use crate::kernels::Role;
use crate::tuning::{ShortCut, Threshold};

/// An index over this few rows is always worth building, unless the rows are long patterns.
const ALWAYS_INDEXED_ROWS: Threshold = Threshold::new(4096, 16);
/// One probe row is sampled for this many build rows, so that choosing costs far less than
/// building.
const ROWS_PER_SAMPLED: usize = 8;
/// Indexing a row costs about as much as scanning this many pairs within groups of equal keys.
const GROUPED_PAIRS_PER_ROW: usize = 12;
/// The same for the nested loop, whose pairs are cheaper.
const LOOPED_PAIRS_PER_ROW: usize = 32;
/// Searching this many bytes of a text costs as much as another pair.
const TEXT_BYTES_PER_PAIR: usize = 256;
/// A first probe batch that is shorter than this is likely to be the only one.
const SHORT_BATCH_ROWS: usize = 256;

/// If there is no memory for an index, scanning groups up to this size is faster than spilling.
const SCANNED_IF_SHORT_OF_MEMORY: u32 = 64;

/// How many probe rows are expected.
#[derive(Clone, Copy)]
pub(crate) enum ProbeRows {
    Exactly(usize),
    About(usize),
    /// Enough to repay any index.
    Many,
}

/// When the index is built.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Indexing {
    Now,
    /// After this many pairs have been scanned, which costs about as much as building the index.
    AfterPairs(usize),
    Never,
}

pub(crate) struct BuildStrategy {
    pub indexing: Indexing,
    /// Whether the parts of the condition that read one side are computed once for each row.
    pub hoisting: Hoisting,
    /// Whether the columns are copied into the index's order.
    pub arranges: bool,
}

/// The costs of both choices, in pairs.
#[derive(Default)]
struct Costs {
    of_index: usize,
    /// The cost of scanning the groups that the index would search, for the probe rows that can be
    /// counted on.
    of_scan: f64,
    /// Whether the probe rows are expected to read under half of the build rows.
    reads_few_rows: bool,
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

/// The cost of indexing one pattern and of scanning one pair of a text match, both in plain pairs.
struct TextCosts {
    per_pattern: usize,
    per_pair: usize,
}

impl BuildStatistics<'_> {
    /// Chooses between index and scan, or returns `None` if the join must spill.
    ///
    /// `reserve` asks the pool for the index's memory. It is called for a deferred index too, since
    /// it is too late to spill by the time that one is built.
    pub fn strategy(&self, reserve: impl FnOnce() -> bool) -> Result<Option<BuildStrategy>> {
        let costs = self.costs()?;
        let defers = |has_reason: bool| has_reason && ShortCut::DeferredIndex.is_taken();
        let (wanted, reason) = if self.has_too_few_texts() && ShortCut::ScannedTexts.is_taken() {
            (Indexing::Never, "too few texts repay compiling each batch's patterns")
        } else if costs.of_index == 0 {
            (Indexing::Now, "the index costs little, or is sure to repay")
        } else if defers(self.is_limited) {
            (Indexing::AfterPairs(costs.of_index), "a limit may stop the join early")
        } else if defers(costs.of_scan < costs.of_index as f64) {
            (Indexing::AfterPairs(costs.of_index), "the probe rows may be too few to repay it")
        } else {
            (Indexing::Now, "a scan would cost more")
        };
        let (indexing, reason) = match wanted == Indexing::Never || reserve() {
            true => (wanted, reason),
            false if self.scan_beats_spill(wanted) => {
                (Indexing::Never, "there is no memory for it")
            }
            false => return Ok(None),
        };
        log::debug!("a join builds its index {indexing:?}: {reason}");

        let is_deferred = matches!(wanted, Indexing::AfterPairs(_));
        let may_stop_soon = is_deferred && self.is_limited;
        // The nested loop reads the rows in the order in which they came.
        let loops =
            is_deferred && self.grouped.iter().any(|one| one.index_scan.spec.equalities.is_empty());
        let hoisting =
            if costs.reads_few_rows || may_stop_soon { Hoisting::Off } else { Hoisting::On };
        Ok(Some(BuildStrategy { indexing, hoisting, arranges: !may_stop_soon && !loops }))
    }

    /// Estimates both costs. The index's cost is given as zero if it is small or sure to be repaid.
    fn costs(&self) -> Result<Costs> {
        let rows: usize = self.build.iter().map(RecordBatch::num_rows).sum();
        let of_index: usize = self.grouped.iter().map(|one| self.index_cost(one)).sum();
        let searchable: usize = self.grouped.iter().map(|one| one.searchable_rows).sum();
        let is_dear = searchable > ALWAYS_INDEXED_ROWS.get()
            || of_index > LOOPED_PAIRS_PER_ROW * ALWAYS_INDEXED_ROWS.get();
        let seen = self.probe_sample.num_rows();
        let (expected, assured) = match self.probe_rows {
            _ if rows <= ALWAYS_INDEXED_ROWS.get() && !is_dear => return Ok(Costs::default()),
            ProbeRows::Many => return Ok(Costs::default()),
            ProbeRows::About(rows) if seen < SHORT_BATCH_ROWS => (rows, seen),
            ProbeRows::About(rows) | ProbeRows::Exactly(rows) => (rows, rows),
        };
        let sample = self.probe_sample.slice(0, seen.min(rows.div_ceil(ROWS_PER_SAMPLED)));
        let (mut pairs_per_row, mut searchable_per_row) = (0.0, 0.0);
        for one in self.grouped {
            let pairs = one.pairing(&sample)?;
            pairs_per_row += pairs.all as f64 / sample.num_rows() as f64;
            searchable_per_row += pairs.searchable as f64 / sample.num_rows() as f64;
        }
        Ok(Costs {
            of_index: if is_dear { of_index } else { 0 },
            of_scan: searchable_per_row * assured as f64,
            reads_few_rows: !self.grouped.is_empty()
                && pairs_per_row * (expected as f64) < rows as f64 / 2.0,
        })
    }

    /// Whether to scan rather than spill when the index does not fit. That is so if the groups are
    /// short, or the probe rows are known to be too few to repay the index.
    fn scan_beats_spill(&self, wanted: Indexing) -> bool {
        let are_few = matches!(self.probe_rows, ProbeRows::Exactly(_))
            && wanted != Indexing::Now
            && !self.is_limited;
        are_few || self.grouped.iter().all(|one| one.largest_group() <= SCANNED_IF_SHORT_OF_MEMORY)
    }

    fn index_cost(&self, grouped: &GroupedRows) -> usize {
        let spec = &grouped.index_scan.spec;
        match self.text_costs(grouped.index_scan).filter(|_| spec.has_patterns_in(Role::Build)) {
            Some(costs) => grouped.searchable_rows * costs.per_pattern / costs.per_pair,
            None if spec.equalities.is_empty() => grouped.searchable_rows * LOOPED_PAIRS_PER_ROW,
            None => grouped.searchable_rows * GROUPED_PAIRS_PER_ROW,
        }
    }

    /// Whether the build side has too few texts for patterns on the probe side. The patterns of
    /// each probe batch are then indexed anew, which only many texts repay.
    fn has_too_few_texts(&self) -> bool {
        let [only] = self.grouped else { return false };
        let Some(costs) = self
            .text_costs(only.index_scan)
            .filter(|_| only.index_scan.spec.has_patterns_in(Role::Probe))
        else {
            return false;
        };
        only.mean_group_rows() * costs.per_pair < costs.per_pattern
    }

    fn text_costs(&self, index_scan: &IndexScan) -> Option<TextCosts> {
        let PatternMatch { keys, patterns, matching } = *index_scan.spec.kind_as()?;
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
