//! One index scan, built: it finds the *candidates* (the pairs that may match) for a probe batch.
//!
//! A probe row first looks up its *group*, the build rows with the same equality keys. An index
//! searches a large group, and a small group is scanned. Rows whose equality key failed to evaluate
//! have no group, so they are paired with all rows of the other side. The *positions* (the source's
//! own order of the build rows) keep these three kinds apart:
//!
//! ```text
//! | indexed rows | scanned rows, group by group | rows whose equality key failed |
//! ```
//!
//! Each kind has its own cursor, with a [`Recheck`] that says what is left to check. No pair comes
//! from two cursors.

use std::ops::Range;
use std::sync::OnceLock;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::{BooleanBuffer, ScalarBuffer};
use datafusion::common::Result;

use crate::condition::{IndexScan, may_fail};
use crate::exec::keys::{KeyedBatch, has_group};
use crate::index::{Cursor, Groups, JoinIndex, RangeCursor, unless_refused};
use crate::kernels::{GroupOffsets, NO_GROUP, Role};
use crate::tuning::Threshold;

/// An ordered index takes about as long for one candidate as a scan for this many rows.
const SCANNED_PER_CANDIDATE: usize = 32;
/// Up to this many candidates for a probe row, an ordered index is always used.
const FEW_CANDIDATES: Threshold = Threshold::new(16, 1);

/// The predicate of the index scan that a cursor's candidates must still pass.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Recheck {
    /// What is left after the equality keys, the filters and the index have been applied.
    Residual,
    /// What is left if only the equality keys are known to match.
    InGroup,
    /// The predicate for a pair of which nothing is known.
    Whole,
}

pub(crate) struct CandidateCursor<'a> {
    pub cursor: Box<dyn Cursor + 'a>,
    pub recheck: Recheck,
    /// Whether the cursor gives only each probe row's first candidates in the order of a top k.
    pub is_ordered: bool,
    /// Maps the cursor's positions to those of the source. `None` if they are the same.
    pub positions: Option<&'a ScalarBuffer<u32>>,
}

pub(crate) struct IndexedGroups {
    pub index: Box<dyn JoinIndex>,
    pub rows: u32,
    /// A bit for each group, set if the group is large enough to be indexed. `None` if there are no
    /// equality keys.
    pub groups: Option<BooleanBuffer>,
    pub has_all_groups: bool,
    /// The group at each position. It is empty unless there are equality keys and the indexed rows
    /// may have to be scanned after all.
    pub group_at: Vec<u32>,
    /// The positions sorted by group, computed when such a scan is first needed.
    pub offsets: OnceLock<(GroupOffsets, ScalarBuffer<u32>)>,
}

pub(crate) struct CandidateSource {
    pub groups: Option<Groups>,
    pub indexed: Option<IndexedGroups>,
    pub scanned: Option<GroupOffsets>,
    /// The check for the scanned rows, unless a filter fails to evaluate on a row of the probe
    /// batch.
    pub scan_recheck: Recheck,
    pub failed_equality: Range<u32>,
    /// Maps the source's positions to those of the column store. `None` if they are the same.
    pub positions: Option<ScalarBuffer<u32>>,
}

/// Gives each probe row its group, or [`NO_GROUP`] if a filter rejects it or no group has its keys.
pub(crate) fn look_up<'a>(
    groups: Option<&Groups>,
    index_scan: &'a IndexScan,
    batch: &'a RecordBatch,
) -> Result<KeyedBatch<'a>> {
    let mut keyed = KeyedBatch::new(index_scan, Role::Probe, batch, vec![0; batch.num_rows()]);
    let mut keys =
        index_scan.spec.equalities.iter().map(|equal| &index_scan.keys.probe[equal.keys.probe]);
    // The filters go first only if they may guard a key. Otherwise the look-up spares them rows.
    let may_need_guard = keys.any(may_fail);
    if may_need_guard {
        keyed.apply_filters()?;
    }
    if let Some(groups) = groups {
        keyed.evaluate_equalities()?;
        groups.look_up(&keyed.keys, &mut keyed.groups)?;
    }
    if !may_need_guard {
        keyed.apply_filters()?;
    }
    Ok(keyed)
}

impl CandidateSource {
    /// Returns the cursors that together give the batch's candidates. Unless `live` is empty, it is
    /// set for each probe row that has a group to search or scan. With `scans`, the index is
    /// bypassed and whole groups are proposed.
    pub fn find(
        &self,
        index_scan: &IndexScan,
        batch: &RecordBatch,
        live: &mut [bool],
        scans: bool,
    ) -> Result<Vec<CandidateCursor<'_>>> {
        let mut keyed = look_up(self.groups.as_ref(), index_scan, batch)?;
        let (rows, mut found) = (batch.num_rows(), vec![]);
        if !self.failed_equality.is_empty() || !keyed.failed_equality.is_empty() {
            let mut ranges = vec![self.failed_equality.clone(); rows];
            keyed
                .failed_equality
                .iter()
                .for_each(|&row| ranges[row as usize] = 0..self.failed_equality.end);
            found.push(scan(ranges, Recheck::Whole, None));
        }
        if let Some(offsets) = &self.scanned {
            let recheck =
                if keyed.failed_filter.is_empty() { self.scan_recheck } else { Recheck::InGroup };
            let cursor = Box::new(of_groups(offsets, &keyed.groups, live));
            found.push(CandidateCursor { cursor, recheck, is_ordered: false, positions: None });
        }
        let Some(indexed) = &self.indexed else { return Ok(found) };
        if let Some(known) = indexed.groups.as_ref().filter(|_| !indexed.has_all_groups) {
            for group in keyed.groups.iter_mut().filter(|group| **group != NO_GROUP) {
                *group = if known.value(*group as usize) { *group } else { NO_GROUP };
            }
        }
        if keyed.failed_filter.is_empty() && keyed.groups.iter().all(|&group| group == NO_GROUP) {
            return Ok(found);
        }
        live.iter_mut().zip(&keyed.groups).for_each(|(live, &group)| *live |= group != NO_GROUP);
        if scans {
            found.push(indexed.scan(&keyed.groups));
            return Ok(found);
        }
        let mut unsearched = keyed.evaluate_search_keys()?;
        let groups_to_scan = if index_scan.spec.may_fail() { keyed.groups.clone() } else { vec![] };
        let cursor = indexed.index.cursor(&keyed.keys, keyed.groups);
        match if index_scan.spec.may_fail() { unless_refused(cursor)? } else { Some(cursor?) } {
            Some(cursor) => found.push(CandidateCursor {
                cursor,
                recheck: Recheck::Residual,
                is_ordered: index_scan.spec.knows_order(),
                positions: None,
            }),
            None => unsearched.extend((0..).zip(groups_to_scan)),
        }
        if !unsearched.is_empty() {
            let mut groups = vec![NO_GROUP; rows];
            for (row, group) in unsearched.into_iter().filter(|&(_, group)| group != NO_GROUP) {
                groups[row as usize] = group;
            }
            found.push(indexed.scan(&groups));
        }
        Ok(found)
    }

    /// Whether scanning a group of average size is possible, and cheaper than asking the ordered
    /// index for `depth` candidates.
    pub fn scans_faster_than(&self, depth: usize) -> bool {
        self.indexed.as_ref().is_some_and(|indexed| {
            let groups = indexed.groups.as_ref().map_or(1, BooleanBuffer::count_set_bits);
            (indexed.groups.is_none() || !indexed.group_at.is_empty())
                && depth > FEW_CANDIDATES.get()
                && depth.saturating_mul(SCANNED_PER_CANDIDATE)
                    >= indexed.rows as usize / groups.max(1)
        })
    }

    /// For each probe row, the number of scanned rows in its group. Empty if no rows are scanned.
    pub fn scan_lengths(&self, index_scan: &IndexScan, batch: &RecordBatch) -> Result<Vec<usize>> {
        let Some(offsets) = &self.scanned else { return Ok(vec![]) };
        let keyed = look_up(self.groups.as_ref(), index_scan, batch)?;
        Ok(offsets.ranges(&keyed.groups).iter().map(Range::len).collect())
    }

    /// Whether the source narrows nothing, since it has no groups and lacks its planned index.
    pub fn is_idle(&self, index_scan: &IndexScan) -> bool {
        self.groups.is_none() && self.indexed.is_none() && index_scan.spec.has_search()
    }

    /// The checks that nearly all candidates get. The others are needed only in rare cases.
    pub fn usual_rechecks(&self) -> impl Iterator<Item = Recheck> {
        let indexed = self.indexed.as_ref().map(|_| Recheck::Residual);
        indexed.into_iter().chain(self.scanned.as_ref().map(|_| self.scan_recheck))
    }

    /// The name of the structure that was built, which can differ from the planned one.
    pub fn name(&self) -> &str {
        match (&self.indexed, &self.groups) {
            (Some(indexed), _) => indexed.index.name(),
            (None, Some(_)) => "hash",
            (None, None) => "filter",
        }
    }

    pub fn bytes(&self) -> usize {
        let of_search = |indexed: &IndexedGroups| {
            indexed.index.bytes() + size_of_val(indexed.group_at.as_slice())
        };
        self.groups.as_ref().map_or(0, Groups::bytes)
            + self.indexed.as_ref().map_or(0, of_search)
            + self.scanned.as_ref().map_or(0, GroupOffsets::bytes)
            + self.positions.as_ref().map_or(0, |all| all.inner().len())
    }
}

impl IndexedGroups {
    /// A cursor that pairs each probe row with all the indexed rows of its group.
    fn scan(&self, groups: &[u32]) -> CandidateCursor<'_> {
        let Some(known) = &self.groups else {
            let range = |&group: &u32| 0..if group == NO_GROUP { 0 } else { self.rows };
            return scan(groups.iter().map(range).collect(), Recheck::InGroup, None);
        };
        let (offsets, positions) = self.offsets.get_or_init(|| {
            let mut order = vec![];
            (GroupOffsets::sort(&self.group_at, known.len(), &mut order), order.into())
        });
        scan(offsets.ranges(groups), Recheck::InGroup, Some(positions))
    }
}

/// A cursor that pairs each probe row with its scanned group. If under half of the rows have a
/// group, the others are left out at the start.
fn of_groups(offsets: &GroupOffsets, groups: &[u32], live: &mut [bool]) -> RangeCursor {
    let grouped = has_group(groups);
    let (ranges, rows): (_, Vec<u32>) = if 2 * grouped.count_set_bits() < groups.len() {
        let rows: Vec<u32> = grouped.set_indices_u32().collect();
        (offsets.ranges(&Vec::from_iter(rows.iter().map(|&row| groups[row as usize]))), rows)
    } else {
        (offsets.ranges(groups), (0..groups.len() as u32).collect())
    };
    if !live.is_empty() {
        rows.iter().zip(&ranges).for_each(|(&row, range)| live[row as usize] |= !range.is_empty());
    }
    RangeCursor::of_rows(ranges, rows)
}

fn scan(
    ranges: Vec<Range<u32>>,
    recheck: Recheck,
    positions: Option<&ScalarBuffer<u32>>,
) -> CandidateCursor<'_> {
    let rows = ranges.len();
    CandidateCursor {
        cursor: Box::new(RangeCursor::new(ranges, rows)),
        recheck,
        is_ordered: false,
        positions,
    }
}
