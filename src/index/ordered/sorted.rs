//! Rows sorted by group and one key: every answer is a range of positions.

use std::hint::select_unpredictable;
use std::ops::Range;

use datafusion::common::Result;

use super::codes::Codes;
use super::dealing;
use crate::index::directory::SortedWords;
use crate::index::search::NO_GROUP;
use crate::workers::Workers;

const ROWS_PER_LISTED_GROUP: usize = 16;

/// One word that orders rows by group, then by code.
#[inline(always)]
pub(super) fn in_group(group: u32, code: u64, top: u64) -> u64 {
    u64::from(group) * (top + 1) + code
}

/// The rows that have a group, ordered by [`in_group`], and those words.
pub(super) fn sort_rows(
    codes: &Codes,
    groups: &[u32],
    workers: &Workers,
) -> Result<(Vec<u32>, Vec<u64>)> {
    let entries = |piece: Range<usize>| {
        let rows = groups[piece.clone()]
            .iter()
            .zip(&codes.values[piece.clone()])
            .zip(piece.start as u32..);
        let live = rows.filter(|((group, _), _)| **group != NO_GROUP);
        live.map(|((&group, &code), row)| (in_group(group, code, codes.top), row))
    };
    dealing::sorted(groups.len(), entries, workers)
}

pub(super) struct SortedRows {
    words: SortedWords,
    top: u64,
    /// The first position of each group up to the last, and its end. Empty if they are many.
    starts: Vec<u32>,
}

impl SortedRows {
    pub fn build(codes: &Codes, groups: &[u32], workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let (order, words) = sort_rows(codes, groups, workers)?;
        let (top, last) = (codes.top, words.last().map_or(0, |word| word / (codes.top + 1)));
        let (words, mut starts) = (SortedWords::new(words), vec![]);
        if last <= (words.len() / ROWS_PER_LISTED_GROUP) as u64 {
            starts
                .extend((0..=last as u32).map(|group| words.rank(in_group(group, 0, top)) as u32));
            starts.push(words.len() as u32);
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

    /// For each probe row, the first position in its group with at least this code. Zero without a group.
    pub fn ranks(&self, groups: &[u32], code: impl Fn(usize) -> u64) -> Vec<u32> {
        self.words.ranks(&self.words_of(groups, code))
    }

    /// Gives each row and that position to `work`, which may read the keys around it.
    #[inline(always)]
    pub fn map_ranks<T>(
        &self,
        groups: &[u32],
        codes: &[u64],
        work: impl FnMut(usize, u32) -> T,
    ) -> Vec<T> {
        self.words.map_ranks(&self.words_of(groups, |row| codes[row]), work)
    }

    fn words_of(&self, groups: &[u32], code: impl Fn(usize) -> u64) -> Vec<u64> {
        let word = |(row, &group)| {
            if group == NO_GROUP { 0 } else { in_group(group, code(row), self.top) }
        };
        groups.iter().enumerate().map(word).collect()
    }

    /// The positions between each probe row's inclusive limits.
    pub fn ranges(
        &self,
        lower: Option<&[u64]>,
        upper: Option<&[u64]>,
        groups: &[u32],
    ) -> Vec<Range<u32>> {
        let edges = |after: usize| {
            let last = self.starts.len() - 1;
            let edge = |&group: &u32| {
                if group == NO_GROUP { 0 } else { self.starts[last.min(group as usize + after)] }
            };
            groups.iter().map(edge).collect()
        };
        let firsts = match lower {
            None if !self.starts.is_empty() => edges(0),
            _ => self.ranks(groups, |row| lower.map_or(0, |limits| limits[row])),
        };
        let ends = match upper {
            None if !self.starts.is_empty() => edges(1),
            _ => self.ranks(groups, |row| upper.map_or(self.top, |limits| limits[row]) + 1),
        };
        firsts.into_iter().zip(ends).map(|(first, end)| first..end).collect()
    }

    /// The `count` positions of the group that are nearest to `code`, whose rank is `centre`.
    /// Unless codes tell distances, it takes so many on both sides. The code `top` is the farthest.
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
        if count == 1 && tells_distances {
            let (before, after) = (distance(centre.wrapping_sub(1)), distance(centre));
            let nearer = centre.wrapping_sub(u32::from(before < after));
            return nearer..nearer + u32::from(before.min(after) < u64::MAX);
        }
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

    /// The positions with the same group and code.
    pub fn equals_of(&self, position: u32) -> Range<u32> {
        let equal =
            self.words.get(position as usize).map_or(0..0, |word| self.words.equal_range(word));
        equal.start as u32..equal.end as u32
    }

    pub fn bytes(&self) -> usize {
        self.words.bytes() + size_of_val(self.starts.as_slice())
    }
}
