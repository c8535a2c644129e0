//! Sorts held rows into groups of equal keys, and indexes the groups that are large.

use std::borrow::Cow;
use std::sync::OnceLock;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::finder::{Finder, Searched, Test, look_up};
use crate::condition::{Pass, Predicate, may_fail};
use crate::exec::keys::{Keyed, has_group, select};
use crate::exec::rows::Rows;
use crate::index::{
    Groups, Index, KeyBatch, Members, NO_GROUP, Role, Source, refusal, unless_refused,
};
use crate::tuning::{Branch, ShortCut};
use crate::workers::Workers;

enum Sizes {
    AllSingle(Members),
    Counted(Vec<u32>),
}

pub(super) struct Grouped<'a> {
    pub pass: &'a Pass,
    small: u32,
    groups: Option<Groups>,
    of_rows: Vec<u32>,
    sizes: Sizes,
    doubtful: Vec<u32>,
    loose: Vec<u32>,
    /// The rows in groups that are large enough to be searched.
    pub searchable_rows: usize,
}

/// The pairs with equal keys that some probe rows have.
#[derive(Clone, Copy, Default)]
pub(super) struct Pairing {
    pub all: usize,
    pub searchable: usize,
}

impl<'a> Grouped<'a> {
    /// Groups of up to `small` rows are scanned.
    pub fn new(
        pass: &'a Pass,
        small: u32,
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<Self> {
        let small = if pass.spec.has_search() { small } else { u32::MAX };
        let keyed = workers.map(batches.iter().collect(), &|batch: &RecordBatch, _| {
            let mut keyed = Keyed::new(pass, Role::Broadcast, batch, vec![0; batch.num_rows()]);
            keyed.apply_filters()?;
            keyed.evaluate_equalities()?;
            Ok(keyed)
        })?;
        let mut of_rows = workers.concat(keyed.iter().map(|one| &one.groups[..]).collect())?;
        let (mut doubtful, mut loose, mut keys, mut first_row) = (vec![], vec![], vec![], 0);
        for keyed in keyed {
            doubtful.extend(keyed.doubtful.iter().map(|row| first_row + row));
            loose.extend(keyed.loose.iter().map(|row| first_row + row));
            first_row += keyed.keys.rows as u32;
            keys.push(keyed.keys);
        }
        let groups = match &pass.spec.equalities[..] {
            [] => None,
            equalities => Some(Groups::build(equalities, &keys, &mut of_rows, workers)?),
        };
        let count = groups.as_ref().map_or(1, Groups::count);
        let may_be_single = groups.is_some() && loose.is_empty() && small > 0;
        let (sizes, searchable_rows) = match may_be_single.then(|| Members::single(&of_rows, count))
        {
            Some(Some(members)) if ShortCut::UniqueKeys.is_taken() => {
                (Sizes::AllSingle(members), 0)
            }
            _ => {
                let sizes = Members::sizes(&of_rows, count);
                let large = sizes.iter().filter(|&&size| size > small);
                let rows = large.map(|&size| size as usize).sum();
                (Sizes::Counted(sizes), rows)
            }
        };
        Ok(Self { pass, small, groups, of_rows, sizes, doubtful, loose, searchable_rows })
    }

    pub fn pairing(&self, probe: &RecordBatch) -> Result<Pairing> {
        let groups = look_up(self.groups.as_ref(), self.pass, probe)?.groups;
        let sizes: Vec<usize> = match &self.sizes {
            Sizes::AllSingle(members) => {
                members.ranges(&groups).iter().map(|one| one.len()).collect()
            }
            Sizes::Counted(sizes) => groups
                .iter()
                .filter_map(|&group| sizes.get(group as usize))
                .map(|&n| n as usize)
                .collect(),
        };
        let small = self.small as usize;
        let searchable = sizes.iter().filter(|&&size| size > small).sum();
        Ok(Pairing { all: sizes.iter().sum(), searchable })
    }

    /// How many rows share a row's keys, on average over the rows.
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

    /// Returns the finder and the row at each of its positions. Without `searches`, all is scanned.
    pub fn finish(
        mut self,
        searches: bool,
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<(Finder, Rows)> {
        let is_settled = !self.pass.spec.has_search() && self.doubtful.is_empty();
        let scan_test = if is_settled { Test::Remainder } else { Test::InGroup };
        let mut finder = Finder {
            groups: self.groups.take(),
            searched: None,
            scanned: None,
            scan_test,
            loose: 0..0,
            positions: None,
        };
        let mut sizes = match std::mem::replace(&mut self.sizes, Sizes::Counted(vec![])) {
            Sizes::Counted(sizes) => sizes,
            Sizes::AllSingle(members) => {
                let rows = self.of_rows.len() as u32;
                (finder.scanned, finder.loose) = (Some(members), rows..rows);
                return Ok((finder, Rows::Range(0..rows)));
            }
        };
        let mut order = vec![];
        if searches && self.searchable_rows > 0 {
            let searched = unless_refused(self.search(&sizes, batches, workers))?;
            Branch::RefusedIndex.count_if(searched.is_none());
            if let Some((searched, searched_order)) = searched {
                (finder.searched, order) = (Some(searched), searched_order);
                sizes = Members::sizes(&self.of_rows, sizes.len());
            }
        }
        if sizes.iter().any(|&size| size > 0) {
            finder.scanned = Some(Members::several(&self.of_rows, sizes, &mut order));
        }
        finder.loose = order.len() as u32..(order.len() + self.loose.len()) as u32;
        order.extend(self.loose);
        Ok((finder, Rows::Listed(order.into())))
    }

    /// Indexes the large groups. If that succeeds, it leaves only the rows to scan with a group.
    fn search(
        &mut self,
        sizes: &[u32],
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<(Searched, Vec<u32>)> {
        let (pass, small) = (self.pass, self.small);
        let is_large = BooleanBuffer::collect_bool(sizes.len(), |group| sizes[group] > small);
        let mut groups = Cow::from(&self.of_rows);
        if self.searchable_rows < groups.len() {
            for group in groups.to_mut().iter_mut().filter(|group| **group != NO_GROUP) {
                *group = if is_large.value(*group as usize) { *group } else { NO_GROUP };
            }
        }
        self.doubtful.iter().for_each(|&row| groups.to_mut()[row as usize] = NO_GROUP);
        let is_sparse = 2 * self.searchable_rows < groups.len();
        let kept: Option<Vec<u32>> =
            is_sparse.then(|| has_group(&groups).set_indices_u32().collect());

        let mut rest = &groups[..];
        let pieces =
            batches.iter().map(|batch| (batch, rest.split_off(..batch.num_rows()).unwrap_or(&[])));
        let keyed = workers.map(pieces.collect(), &|(batch, groups), _| {
            search_keys(pass, batch, groups, is_sparse)
        })?;
        drop(groups);
        let groups = workers.concat(keyed.iter().map(|(_, groups)| &groups[..]).collect())?;
        let indexed = has_group(&groups);
        let batches =
            keyed.into_iter().map(|(keys, _)| keys).filter(|keys| keys.rows > 0).collect();
        if indexed.count_set_bits() == 0 {
            return Err(refusal("no row has keys to index"));
        }
        let source = Source { batches, groups, group_count: sizes.len() };
        let (index, mut order) = Index::build(&pass.spec, source, workers)?;

        if let Some(kept) = &kept {
            order.iter_mut().for_each(|row| *row = kept[*row as usize]);
        }
        let is_keyed = !pass.spec.equalities.is_empty();
        let mut group_at = vec![];
        let may_reject = pass.spec.shape.knows_order() && pass.remainder != Predicate::All(vec![]);
        if is_keyed && (may_reject || pass.spec.may_fail() || pass.keys.probe.iter().any(may_fail))
        {
            group_at.extend(order.iter().map(|&row| self.of_rows[row as usize]));
        }
        if indexed.count_set_bits() == self.of_rows.len() {
            self.of_rows = vec![];
        } else {
            for row in indexed.set_indices() {
                self.of_rows[kept.as_ref().map_or(row, |kept| kept[row] as usize)] = NO_GROUP;
            }
        }
        let has_all_groups = is_large.count_set_bits() == sizes.len();
        let (rows, groups) = (order.len() as u32, is_keyed.then_some(is_large));
        Ok((
            Searched { index, rows, groups, has_all_groups, group_at, members: OnceLock::new() },
            order,
        ))
    }
}

/// The keys of a batch, and the groups of the rows on which they did not fail.
fn search_keys(
    pass: &Pass,
    batch: &RecordBatch,
    groups: &[u32],
    leaves_out_others: bool,
) -> Result<(KeyBatch, Vec<u32>)> {
    let (mut batch, mut groups) = (batch.clone(), groups.to_vec());
    if leaves_out_others {
        let rows = UInt32Array::from_iter_values(has_group(&groups).set_indices_u32());
        batch = select(&batch, &pass.keys.broadcast, &rows)?;
        groups.retain(|&group| group != NO_GROUP);
    }
    let mut keyed = Keyed::new(pass, Role::Broadcast, &batch, groups);
    keyed.evaluate_search_keys()?;
    Ok((keyed.keys, keyed.groups))
}
