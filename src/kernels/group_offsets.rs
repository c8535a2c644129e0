//! Lists the rows of each *group* (the rows that share a number, usually that of their equality
//! keys), by a counting sort.
//!
//! The sort puts the rows in an order in which each group is one range of *positions*, and the
//! offsets say where each range starts. Rows with [`NO_GROUP`] are left out.
//!
//! ```text
//! groups  1 0 1 2 0      order  1 4 0 2 3      offsets  0 2 4 5
//! ```

use std::ops::Range;

use super::memory::vec_bytes;

const NO_ROW: u32 = u32::MAX;

pub(crate) enum GroupOffsets {
    /// The row of each group, or `NO_ROW`. No group has two rows, so nothing is sorted and a row's
    /// position is its own number.
    Single(Vec<u32>),
    /// The first position of each group, and the end of the last.
    Several(Vec<u32>),
}

impl GroupOffsets {
    /// The offsets for unique keys, or `None` if any group has two rows.
    pub fn single(groups: &[u32], count: usize) -> Option<Self> {
        let mut rows = vec![NO_ROW; count];
        for (&group, row) in groups.iter().zip(0..) {
            if let Some(known) = rows.get_mut(group as usize)
                && std::mem::replace(known, row) != NO_ROW
            {
                return None;
            }
        }
        Some(Self::Single(rows))
    }

    /// How many rows each group has.
    pub fn sizes(groups: &[u32], count: usize) -> Vec<u32> {
        let live = groups.iter().filter(|&&group| group != NO_GROUP);
        if count == 1 {
            return vec![live.count() as u32];
        }
        let mut sizes = vec![0; count];
        live.for_each(|&group| sizes[group as usize] += 1);
        sizes
    }

    /// A counting sort: appends the rows that have a group to `order`, group by group.
    pub fn sort(groups: &[u32], count: usize, order: &mut Vec<u32>) -> Self {
        Self::with_sizes(groups, Self::sizes(groups, count), order)
    }

    /// As [`Self::sort`], for a caller that has counted already.
    pub fn with_sizes(groups: &[u32], sizes: Vec<u32>, order: &mut Vec<u32>) -> Self {
        let (mut starts, mut end) = (sizes, order.len() as u32);
        for size in &mut starts {
            end += *size;
            *size = end;
        }
        starts.reserve_exact(1);
        starts.push(end);
        order.resize(end as usize, 0);
        for (row, &group) in
            groups.iter().enumerate().rev().filter(|(_, group)| **group != NO_GROUP)
        {
            starts[group as usize] -= 1;
            order[starts[group as usize] as usize] = row as u32;
        }
        Self::Several(starts)
    }

    /// The positions in a group.
    #[inline(always)]
    pub fn range(&self, group: u32) -> Range<u32> {
        let group = group as usize;
        match self {
            Self::Single(rows) => {
                let row = rows.get(group).copied().unwrap_or(NO_ROW);
                row..row.saturating_add(1)
            }
            Self::Several(starts) => {
                starts.get(group..group + 2).map_or(0..0, |ends| ends[0]..ends[1])
            }
        }
    }

    pub fn ranges(&self, groups: &[u32]) -> Vec<Range<u32>> {
        groups.iter().map(|&group| self.range(group)).collect()
    }

    pub fn bytes(&self) -> usize {
        let (Self::Single(numbers) | Self::Several(numbers)) = self;
        vec_bytes(numbers)
    }
}

/// The group of a row that can match nothing.
pub(crate) const NO_GROUP: u32 = u32::MAX;
