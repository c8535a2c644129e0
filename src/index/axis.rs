//! Maps an ordered key to small integer codes, so that one set of kernels serves all types.
//!
//! Broadcast values get the codes `2..=top - 2`. A probe value outside them
//! gets `1` or `top - 1`, and `0` and `top` are left for NULLs. Codes are small
//! enough for `group * (top + 1) + code` to fit in a word, which is how a
//! search stays within an equality group.

use std::slice::from_ref;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use super::directory::SortedWords;
use super::keys::{byte_strings, fit_words, for_each_null, words};
use super::{Bound, Direction};
use crate::simd::{map_in_place, vectorised};
use crate::workers::Workers;

const LEAST_CODE: u64 = 2;

pub(super) struct Axis {
    ranks: Ranks,
    least: u64,
    pub top: u64,
}

/// Keys too wide for a code are replaced by their rank among the broadcast
/// keys: `2 * rank + 1` for one of them, `2 * rank` for a key between two.
enum Ranks {
    NotNeeded,
    Words(SortedWords),
    Bytes(SortedBytes),
}

impl Axis {
    /// Returns the axis and each broadcast row's code, which is arbitrary for a NULL.
    pub fn build(
        chunks: &[ArrayRef],
        group_count: usize,
        workers: &Workers,
    ) -> Result<(Self, Vec<u64>)> {
        let (mut ranks, mut codes) = if fit_words(chunks)? {
            (Ranks::NotNeeded, words(chunks)?)
        } else {
            let (sorted, ranked) = SortedBytes::build(&byte_strings(chunks)?, workers)?;
            (Ranks::Bytes(sorted), ranked)
        };
        // Whatever lies under a NULL must not stretch the axis.
        let mut first_valid = 0;
        for_each_null(chunks, |row| first_valid += usize::from(row == first_valid));
        let stand_in = codes.get(first_valid).copied().unwrap_or(0);
        for_each_null(chunks, |row| codes[row] = stand_in);

        let (mut least, mut span) = extent(&codes);
        let width = span.checked_add(2 * LEAST_CODE + 1);
        if width.and_then(|width| width.checked_mul(group_count as u64)).is_none() {
            let mut distinct = codes.clone();
            workers.sort(&mut distinct)?;
            distinct.dedup();
            let sorted = SortedWords::new(distinct);
            workers.check_cancelled()?;
            codes.iter_mut().for_each(|word| *word = sorted.rank(*word) as u64 * 2 + 1);
            (least, span) = extent(&codes);
            ranks = Ranks::Words(sorted);
        }
        map_in_place(&mut codes, |code| code - least + LEAST_CODE);
        Ok((Self { ranks, least, top: span + 2 * LEAST_CODE }, codes))
    }

    /// The code of each probe key, which is arbitrary for a NULL.
    pub fn codes(&self, keys: &ArrayRef) -> Result<Vec<u64>> {
        self.shifted_codes(keys, 0)
    }

    fn shifted_codes(&self, keys: &ArrayRef, shift: i64) -> Result<Vec<u64>> {
        let keys = from_ref(keys);
        let mut codes = match &self.ranks {
            Ranks::NotNeeded => words(keys)?,
            Ranks::Words(sorted) => {
                let words = words(keys)?;
                let ranked = |(rank, word)| {
                    u64::from(rank) * 2 + u64::from(sorted.get(rank as usize) == Some(word))
                };
                sorted.ranks(&words).into_iter().zip(words).map(ranked).collect()
            }
            Ranks::Bytes(sorted) => sorted.all_ranked(&byte_strings(keys)?),
        };
        let (least, beyond, top) = (self.least, self.top - 1 - LEAST_CODE, self.top);
        map_in_place(&mut codes, |code| {
            let code =
                if code < least { 1 } else { code.wrapping_sub(least).min(beyond) + LEAST_CODE };
            code.wrapping_add_signed(shift).max(1).min(top - 1)
        });
        Ok(codes)
    }

    /// For each probe key, the last code in the bound's direction that satisfies it.
    pub fn limits(&self, keys: &ArrayRef, bound: &Bound) -> Result<Vec<u64>> {
        let inward = if bound.direction == Direction::AtMost { -1 } else { 1 };
        let mut limits = self.shifted_codes(keys, if bound.strict { inward } else { 0 })?;
        let for_null = self.null_code(bound.direction, !bound.null_passes.probe);
        for_each_null(from_ref(keys), |row| limits[row] = for_null);
        Ok(limits)
    }

    /// The code that satisfies every limit in `direction` if `passes`, or else the opposite end.
    pub fn null_code(&self, direction: Direction, passes: bool) -> u64 {
        if passes == (direction == Direction::AtMost) { 0 } else { self.top }
    }

    pub fn bytes(&self) -> usize {
        match &self.ranks {
            Ranks::NotNeeded => 0,
            Ranks::Words(sorted) => sorted.bytes(),
            Ranks::Bytes(sorted) => sorted.heads.bytes() + sorted.distinct.views().inner().len(),
        }
    }
}

/// The least word, and the distance to the greatest.
pub(super) fn extent(words: &[u64]) -> (u64, u64) {
    let (least, greatest) = vectorised(
        #[inline(always)]
        || {
            let (mut least, mut greatest) = (u64::MAX, 0);
            for &word in words {
                (least, greatest) = (word.min(least), word.max(greatest));
            }
            (least.min(greatest), greatest)
        },
    );
    (least, greatest - least)
}

/// Distinct byte strings in order, found through the eight bytes after their common prefix.
struct SortedBytes {
    prefix: Vec<u8>,
    heads: SortedWords,
    distinct: BinaryViewArray,
}

impl SortedBytes {
    fn build(keys: &BinaryViewArray, workers: &Workers) -> Result<(Self, Vec<u64>)> {
        let prefix = keys.iter().flatten().reduce(|prefix, key| {
            &prefix[..prefix.iter().zip(key).take_while(|(a, b)| a == b).count()]
        });
        let prefix = prefix.unwrap_or_default();
        let mut sorted: Vec<(u64, &[u8], u32)> = Vec::with_capacity(keys.len());
        for (row, key) in keys.iter().enumerate() {
            sorted.extend(key.map(|key| (head(&key[prefix.len()..]), key, row as u32)));
        }
        workers.sort(&mut sorted)?;
        let mut ranked = vec![0; keys.len()];
        let (mut heads, mut rows) = (vec![], vec![]);
        for equal in sorted.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            equal.iter().for_each(|key| ranked[key.2 as usize] = heads.len() as u64 * 2 + 1);
            heads.push(equal[0].0);
            rows.push(equal[0].2);
        }
        drop(sorted);
        let distinct = take(keys, &UInt32Array::from(rows), None)?.as_binary_view().clone();
        Ok((Self { prefix: prefix.to_vec(), heads: SortedWords::new(heads), distinct }, ranked))
    }

    fn all_ranked(&self, keys: &BinaryViewArray) -> Vec<u64> {
        let each = || (0..keys.len()).map(|row| keys.value(row));
        let heads: Vec<u64> =
            each().map(|key| head(key.get(self.prefix.len()..).unwrap_or_default())).collect();
        let ranks = self.heads.ranks(&heads).into_iter().zip(heads);
        each().zip(ranks).map(|(key, (rank, head))| self.ranked(key, head, rank as usize)).collect()
    }

    /// `rank` is that of the key's `head` among the heads.
    fn ranked(&self, key: &[u8], head: u64, rank: usize) -> u64 {
        if !self.prefix.is_empty() && !key.starts_with(&self.prefix) {
            return if key < self.prefix.as_slice() { 0 } else { self.distinct.len() as u64 * 2 };
        }
        if self.heads.get(rank) != Some(head) {
            return rank as u64 * 2;
        }
        let mut range = self.heads.equal_range(head);
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match self.distinct.value(middle).cmp(key) {
                std::cmp::Ordering::Less => range.start = middle + 1,
                std::cmp::Ordering::Equal => return middle as u64 * 2 + 1,
                std::cmp::Ordering::Greater => range.end = middle,
            }
        }
        range.start as u64 * 2
    }
}

fn head(bytes: &[u8]) -> u64 {
    let first = bytes
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
    u64::from_be_bytes(first)
}
