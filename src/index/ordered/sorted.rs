//! Build rows sorted by group and by one key, so that bounds on that key select one range of them.
//!
//! A row's *group* (the number of its equality keys) and its *code* (a small integer in the order
//! of the key) are packed into one 64-bit *word*, `group * (top + 1) + code`. The words are radix
//! sorted, and a row's *position* is its place among them. One rank query then finds both the group
//! and the key, and a range never leaves its group.

use std::hint::select_unpredictable;
use std::ops::Range;

use datafusion::common::Result;

use super::key_encoder::Codes;
use crate::kernels::{NO_GROUP, Sorted, SortedWords, Workers, prefetch, radix_sorted, vectorised};
use crate::tuning::ShortCut;

/// The starts of the groups are stored if there are at least this many rows for each group.
const ROWS_PER_LISTED_GROUP: usize = 16;

/// One word that orders rows by group, then by code.
#[inline(always)]
pub(crate) fn in_group(group: u32, code: u64, top: u64) -> u64 {
    debug_assert!(code <= top + 1, "a code would reach into the next group");
    u64::from(group) * (top + 1) + code
}

/// Replaces each code by the [`in_group`] word of `change(code)`, or by `for_no_group` if its row
/// has no group.
#[inline]
pub(crate) fn put_in_groups(
    codes: &mut [u64],
    groups: &[u32],
    top: u64,
    for_no_group: u64,
    change: impl Fn(u64) -> u64,
) {
    vectorised(
        #[inline(always)]
        move || {
            if groups.iter().fold(0, |seen, group| seen | group) == 0 {
                return codes.iter_mut().for_each(|code| *code = change(*code));
            }
            for (code, &group) in codes.iter_mut().zip(groups) {
                let word = u64::from(group).wrapping_mul(top + 1).wrapping_add(change(*code));
                *code = if group == NO_GROUP { for_no_group } else { word };
            }
        },
    );
}

/// Sorts the rows that have a group by [`in_group`]. `payload` is given a row and its group, and
/// returns a value that moves with the row.
pub(crate) fn sort_rows<Payload: Copy + Send>(
    codes: &Codes,
    groups: &[u32],
    payload: impl Fn(usize, u32) -> Payload + Copy + Sync,
    workers: &Workers,
) -> Result<Sorted<Payload>> {
    let top = codes.top;
    let entries = |piece: Range<usize>| {
        let rows = groups[piece.clone()].iter().zip(&codes.values[piece.clone()]).zip(piece);
        let live = rows.filter(|((group, _), _)| **group != NO_GROUP);
        live.map(move |((&group, &code), row)| {
            (in_group(group, code, top), row as u32, payload(row, group))
        })
    };
    radix_sorted(groups.len(), entries, workers)
}

pub(crate) struct SortedRows {
    words: SortedWords,
    top: u64,
    /// The first position of each group, then the end of the last. They spare a bound on one side
    /// its second search. Empty if there are many groups.
    starts: Vec<u32>,
}

impl SortedRows {
    pub fn build(codes: &Codes, groups: &[u32], workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let Sorted { rows: order, words, .. } = sort_rows(codes, groups, |_, _| (), workers)?;
        debug_assert!(words.is_sorted());
        let (top, last) = (codes.top, words.last().map_or(0, |word| word / (codes.top + 1)));
        let (words, mut starts) = (SortedWords::new(words, workers)?, vec![]);
        if last <= (words.all().len() / ROWS_PER_LISTED_GROUP) as u64
            && ShortCut::ListedGroups.is_taken()
        {
            starts
                .extend((0..=last as u32).map(|group| words.rank(in_group(group, 0, top)) as u32));
            starts.push(words.all().len() as u32);
        }
        Ok((Self { words, top, starts }, order))
    }

    /// The positions in `group` whose code is in `codes`.
    #[inline(always)]
    pub fn positions(&self, group: u32, codes: Range<u64>) -> Range<u32> {
        if group == NO_GROUP {
            return 0..0;
        }
        let rank = |code| self.words.rank(in_group(group, code, self.top)) as u32;
        rank(codes.start)..rank(codes.end)
    }

    /// For each probe row, the first position in its group whose code is at least the row's code
    /// plus `more`. It is zero for a row without a group.
    pub fn ranks(&self, groups: &[u32], mut codes: Vec<u64>, more: u64) -> Vec<u32> {
        put_in_groups(&mut codes, groups, self.top, 0, |code| code + more);
        self.words.ranks(&codes)
    }

    /// For each probe row, the start and the end of the positions within its inclusive limits. A
    /// missing limit stands for that end of the group.
    pub fn edges(&self, [lower, upper]: [Option<Vec<u64>>; 2], groups: &[u32]) -> [Vec<u32>; 2] {
        [(lower, 0), (upper, 1)].map(|(limits, after)| match (limits, self.starts.len()) {
            (Some(limits), _) => self.ranks(groups, limits, after),
            (None, 0) => self.ranks(groups, vec![after * self.top; groups.len()], after),
            (None, listed) => {
                let edge = |&group: &u32| {
                    let listed = self.starts[(listed - 1).min(group as usize + after as usize)];
                    if group == NO_GROUP { 0 } else { listed }
                };
                groups.iter().map(edge).collect()
            }
        })
    }

    pub fn ranges(&self, limits: [Option<Vec<u64>>; 2], groups: &[u32]) -> Vec<Range<u32>> {
        let [firsts, ends] = self.edges(limits, groups);
        firsts.into_iter().zip(ends).map(|(first, end)| first..end).collect()
    }

    pub fn words(&self) -> &[u64] {
        self.words.all()
    }

    #[inline(always)]
    pub fn prefetch_around(&self, position: u32) {
        prefetch(self.words.all(), (position as usize).wrapping_sub(2));
        prefetch(self.words.all(), position as usize + 1);
    }

    /// The `count` positions in `group` that are nearest to `code`, whose rank is `centre`. If
    /// codes keep only the order and not the distances, it takes `count` positions on each side.
    /// The code `top`, which stands for NULL, is the farthest from any other.
    #[inline(always)]
    pub fn around(
        &self,
        group: u32,
        code: u64,
        centre: u32,
        count: u32,
        tells_distances: bool,
    ) -> Range<u32> {
        let first = in_group(group, 0, self.top);
        let distance = |at: u32| {
            let own = self.words.get(at as usize).map_or(u64::MAX, |word| word.wrapping_sub(first));
            let known = select_unpredictable(own == self.top, u64::MAX - 1, own.abs_diff(code));
            select_unpredictable(own > self.top, u64::MAX, known)
        };
        let mut found = centre..centre;
        for _ in 0..count {
            let (before, after) = (distance(found.start.wrapping_sub(1)), distance(found.end));
            if before.min(after) == u64::MAX {
                break;
            }
            found.start -=
                u32::from(if tells_distances { before <= after } else { before < u64::MAX });
            found.end += u32::from(if tells_distances { before > after } else { after < u64::MAX });
        }
        found
    }

    /// The positions with the same group and code as `position`.
    pub fn equals_of(&self, position: u32) -> Range<u32> {
        let equal =
            self.words.get(position as usize).map_or(0..0, |word| self.words.equal_range(word));
        equal.start as u32..equal.end as u32
    }

    pub fn bytes(&self) -> usize {
        self.words.bytes() + size_of_val(self.starts.as_slice())
    }
}
