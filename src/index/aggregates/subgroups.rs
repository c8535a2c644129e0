//! Divides each group of equal equality keys by the `GROUP BY` keys that come from the build side.
//!
//! A probe row is then searched once in each subgroup of its group, and each search gives the
//! aggregates for one combination of the probe row and a value of those keys.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::common::Result;

use crate::index::equal::groups::Groups;
use crate::index::join_index::BuildKeys;
use crate::kernels::{GroupOffsets, NO_GROUP, Workers, vec_bytes};
use crate::tuning::Branch;

pub(super) struct Subgroups {
    /// The subgroups of a group have consecutive numbers.
    of_groups: GroupOffsets,
    /// The group of each subgroup.
    pub parents: Vec<u32>,
    /// The position of one row of each subgroup, from which its keys can be read.
    pub representatives: Vec<u32>,
}

impl Subgroups {
    /// Replaces the groups of `source` by subgroups.
    pub fn split(keys: &[usize], source: &mut BuildKeys, workers: &Workers) -> Result<Self> {
        Branch::Subgroups.count();
        let (mut batches, mut rest) = (source.batches.clone(), &source.groups[..]);
        for batch in &mut batches {
            let groups = rest.split_off(..batch.rows).unwrap_or_default();
            let live = groups.iter().map(|&group| if group == NO_GROUP { 0 } else { group });
            batch.columns.push(Arc::new(UInt32Array::from_iter_values(live)));
        }
        let keys = [keys, &[batches[0].columns.len() - 1]].concat();
        let (numbering, numbers) = Groups::by_keys(&keys, true, &batches, &source.groups, workers)?;
        let count = numbering.count();

        // These numbers have gaps and no order, so those in use are sorted by group.
        let (mut parents, mut in_use) = (vec![NO_GROUP; count], vec![]);
        for (&number, &group) in
            numbers.iter().zip(&source.groups).filter(|(own, _)| **own != NO_GROUP)
        {
            parents[number as usize] = group;
        }
        let of_groups = GroupOffsets::sort(&parents, source.group_count, &mut in_use);
        let mut renumbered = vec![NO_GROUP; count];
        in_use.iter().zip(0..).for_each(|(&number, new)| renumbered[number as usize] = new);
        for (group, number) in source.groups.iter_mut().zip(numbers) {
            *group = renumbered.get(number as usize).copied().unwrap_or(NO_GROUP);
        }
        source.group_count = in_use.len().max(1);
        let parents = in_use.iter().map(|&number| parents[number as usize]).collect();
        Ok(Self { of_groups, parents, representatives: vec![0; in_use.len()] })
    }

    pub fn of(&self, group: u32) -> Range<u32> {
        self.of_groups.range(group)
    }

    pub fn bytes(&self) -> usize {
        self.of_groups.bytes() + vec_bytes(&self.parents) + vec_bytes(&self.representatives)
    }
}
