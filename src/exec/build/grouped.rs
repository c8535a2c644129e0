//! Builds one index scan: it groups the build rows by their equality keys, and indexes the groups
//! that are large. Without equality keys, all rows are one group.
//!
//! The two steps are separate so that the build strategy can be chosen between them, from the group
//! sizes. [`GroupedRows::new`] numbers the groups with a hash table. [`GroupedRows::finish`] builds
//! one index over all the large groups, and lays out the other rows by group with a counting sort.
//! If the index refuses the data, its groups are scanned like the small ones.

use std::borrow::Cow;
use std::sync::OnceLock;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::candidate_source::{CandidateSource, IndexedGroups, Recheck, look_up};
use crate::condition::{IndexScan, Predicate, may_fail, select};
use crate::exec::keys::{KeyedBatch, has_group};
use crate::exec::rows::Rows;
use crate::index::{BuildKeys, Groups, refusal, unless_refused};
use crate::kernels::{GroupOffsets, KeyBatch, NO_GROUP, Role, Workers};
use crate::tuning::{Branch, ShortCut};

enum Sizes {
    /// The keys are unique, so the rows need neither sorting nor an index.
    AllSingle(GroupOffsets),
    Counted(Vec<u32>),
}

pub(crate) struct GroupedRows<'a> {
    pub index_scan: &'a IndexScan,
    small: u32,
    groups: Option<Groups>,
    /// The group of each row, or [`NO_GROUP`].
    of_rows: Vec<u32>,
    sizes: Sizes,
    failed_filter: Vec<u32>,
    failed_equality: Vec<u32>,
    /// The number of rows in groups that are large enough to be indexed.
    pub searchable_rows: usize,
}

/// How many pairs with equal keys some probe rows form, in all groups and in the large ones.
#[derive(Clone, Copy, Default)]
pub(crate) struct PairCounts {
    pub all: usize,
    pub searchable: usize,
}

impl<'a> GroupedRows<'a> {
    /// Groups of up to `small` rows will be scanned, not indexed.
    pub fn new(
        index_scan: &'a IndexScan,
        small: u32,
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<Self> {
        let small = if index_scan.spec.has_search() { small } else { u32::MAX };
        let keyed = workers.map(batches.iter().collect(), &|batch: &RecordBatch, _| {
            let mut keyed =
                KeyedBatch::new(index_scan, Role::Build, batch, vec![0; batch.num_rows()]);
            keyed.apply_filters()?;
            keyed.evaluate_equalities()?;
            Ok(keyed)
        })?;
        let mut of_rows = workers.concat(keyed.iter().map(|one| &one.groups[..]).collect())?;
        let (mut failed_filter, mut failed_equality, mut keys, mut first_row) =
            (vec![], vec![], vec![], 0);
        for keyed in keyed {
            failed_filter.extend(keyed.failed_filter.iter().map(|row| first_row + row));
            failed_equality.extend(keyed.failed_equality.iter().map(|row| first_row + row));
            first_row += keyed.keys.rows as u32;
            keys.push(keyed.keys);
        }
        let groups = match &index_scan.spec.equalities[..] {
            [] => None,
            equalities => Some(Groups::build(equalities, &keys, &mut of_rows, workers)?),
        };
        let count = groups.as_ref().map_or(1, Groups::count);
        let may_be_single = groups.is_some() && failed_equality.is_empty() && small > 0;
        let (sizes, searchable_rows) =
            match may_be_single.then(|| GroupOffsets::single(&of_rows, count)) {
                Some(Some(offsets)) if ShortCut::UniqueKeys.is_taken() => {
                    (Sizes::AllSingle(offsets), 0)
                }
                _ => {
                    let sizes = GroupOffsets::sizes(&of_rows, count);
                    let large = sizes.iter().filter(|&&size| size > small);
                    let rows = large.map(|&size| size as usize).sum();
                    (Sizes::Counted(sizes), rows)
                }
            };
        Ok(Self {
            index_scan,
            small,
            groups,
            of_rows,
            sizes,
            failed_filter,
            failed_equality,
            searchable_rows,
        })
    }

    pub fn pairing(&self, probe: &RecordBatch) -> Result<PairCounts> {
        let groups = look_up(self.groups.as_ref(), self.index_scan, probe)?.groups;
        let sizes: Vec<usize> = match &self.sizes {
            Sizes::AllSingle(offsets) => {
                offsets.ranges(&groups).iter().map(|one| one.len()).collect()
            }
            Sizes::Counted(sizes) => groups
                .iter()
                .filter_map(|&group| sizes.get(group as usize))
                .map(|&n| n as usize)
                .collect(),
        };
        let small = self.small as usize;
        let searchable = sizes.iter().filter(|&&size| size > small).sum();
        Ok(PairCounts { all: sizes.iter().sum(), searchable })
    }

    /// The size of a row's group, averaged over the rows, so that large groups weigh more.
    pub fn mean_group_rows(&self) -> usize {
        let Sizes::Counted(sizes) = &self.sizes else { return 1 };
        let sum = |power: u32| sizes.iter().map(|&size| u64::from(size).pow(power)).sum::<u64>();
        (sum(2) / sum(1).max(1)) as usize
    }

    pub fn largest_group(&self) -> u32 {
        match &self.sizes {
            Sizes::AllSingle(_) => 1,
            Sizes::Counted(sizes) => sizes.iter().copied().max().unwrap_or(0),
        }
    }

    /// Returns the candidate source, and the build row at each of its positions (places in its own
    /// order). Unless `searches` is set, no index is built and all groups are scanned.
    pub fn finish(
        mut self,
        searches: bool,
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<(CandidateSource, Rows)> {
        let is_settled = !self.index_scan.spec.has_search() && self.failed_filter.is_empty();
        let scan_recheck = if is_settled { Recheck::Residual } else { Recheck::InGroup };
        let mut source = CandidateSource {
            groups: self.groups.take(),
            indexed: None,
            scanned: None,
            scan_recheck,
            failed_equality: 0..0,
            positions: None,
        };
        let mut sizes = match std::mem::replace(&mut self.sizes, Sizes::Counted(vec![])) {
            Sizes::Counted(sizes) => sizes,
            Sizes::AllSingle(offsets) => {
                let rows = self.of_rows.len() as u32;
                (source.scanned, source.failed_equality) = (Some(offsets), rows..rows);
                return Ok((source, Rows::Range(0..rows)));
            }
        };
        let mut order = vec![];
        if searches && self.searchable_rows > 0 {
            let indexed = unless_refused(self.search(&sizes, batches, workers))?;
            Branch::RefusedIndex.count_if(indexed.is_none());
            if let Some((indexed, searched_order)) = indexed {
                (source.indexed, order) = (Some(indexed), searched_order);
                sizes = GroupOffsets::sizes(&self.of_rows, sizes.len());
            }
        }
        if sizes.iter().any(|&size| size > 0) {
            source.scanned = Some(GroupOffsets::with_sizes(&self.of_rows, sizes, &mut order));
        }
        source.failed_equality =
            order.len() as u32..(order.len() + self.failed_equality.len()) as u32;
        order.extend(self.failed_equality);
        Ok((source, Rows::Listed(order.into())))
    }

    /// Indexes the large groups. On success, only the rows that are left to scan keep their group.
    fn search(
        &mut self,
        sizes: &[u32],
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<(IndexedGroups, Vec<u32>)> {
        let (index_scan, small) = (self.index_scan, self.small);
        let is_large = BooleanBuffer::collect_bool(sizes.len(), |group| sizes[group] > small);
        let mut groups = Cow::from(&self.of_rows);
        if self.searchable_rows < groups.len() {
            for group in groups.to_mut().iter_mut().filter(|group| **group != NO_GROUP) {
                *group = if is_large.value(*group as usize) { *group } else { NO_GROUP };
            }
        }
        self.failed_filter.iter().for_each(|&row| groups.to_mut()[row as usize] = NO_GROUP);
        let is_sparse = 2 * self.searchable_rows < groups.len();
        let kept: Option<Vec<u32>> =
            is_sparse.then(|| has_group(&groups).set_indices_u32().collect());

        let mut rest = &groups[..];
        let pieces =
            batches.iter().map(|batch| (batch, rest.split_off(..batch.num_rows()).unwrap_or(&[])));
        let keyed = workers.map(pieces.collect(), &|(batch, groups), _| {
            search_keys(index_scan, batch, groups, is_sparse)
        })?;
        drop(groups);
        let groups = workers.concat(keyed.iter().map(|(_, groups)| &groups[..]).collect())?;
        let is_indexed = has_group(&groups);
        let batches =
            keyed.into_iter().map(|(keys, _)| keys).filter(|keys| keys.rows > 0).collect();
        if is_indexed.count_set_bits() == 0 {
            return Err(refusal("no row has keys to index"));
        }
        let keys = BuildKeys { batches, groups, group_count: sizes.len() };
        let (index, mut order) = index_scan.spec.build(keys, workers)?;

        if let Some(kept) = &kept {
            order.iter_mut().for_each(|row| *row = kept[*row as usize]);
        }
        let is_keyed = !index_scan.spec.equalities.is_empty();
        let mut group_at = vec![];
        let may_reject =
            index_scan.spec.knows_order() && index_scan.residual != Predicate::All(vec![]);
        if is_keyed
            && (may_reject
                || index_scan.spec.may_fail()
                || index_scan.keys.probe.iter().any(may_fail))
        {
            group_at.extend(order.iter().map(|&row| self.of_rows[row as usize]));
        }
        if is_indexed.count_set_bits() == self.of_rows.len() {
            self.of_rows = vec![];
        } else {
            for row in is_indexed.set_indices() {
                self.of_rows[kept.as_ref().map_or(row, |kept| kept[row] as usize)] = NO_GROUP;
            }
        }
        let has_all_groups = is_large.count_set_bits() == sizes.len();
        let (rows, groups) = (order.len() as u32, is_keyed.then_some(is_large));
        Ok((
            IndexedGroups {
                index,
                rows,
                groups,
                has_all_groups,
                group_at,
                offsets: OnceLock::new(),
            },
            order,
        ))
    }
}

/// Evaluates the search keys of a batch, and returns them with each row's group. A row on which a
/// key failed has none. `leaves_out_others` first drops the rows that have no group.
fn search_keys(
    index_scan: &IndexScan,
    batch: &RecordBatch,
    groups: &[u32],
    leaves_out_others: bool,
) -> Result<(KeyBatch, Vec<u32>)> {
    let (mut batch, mut groups) = (batch.clone(), groups.to_vec());
    if leaves_out_others {
        let rows = UInt32Array::from_iter_values(has_group(&groups).set_indices_u32());
        batch = select(&batch, &index_scan.keys.build, &rows)?;
        groups.retain(|&group| group != NO_GROUP);
    }
    let mut keyed = KeyedBatch::new(index_scan, Role::Build, &batch, groups);
    keyed.evaluate_search_keys()?;
    Ok((keyed.keys, keyed.groups))
}
