//! Maps an ordered key of any type to *codes*: small integers in the same order as the keys. The
//! ordered indexes work on codes alone, so one implementation serves all types.
//!
//! A code is normally the key's *word* (its 64-bit normalized form) less the least build word, plus
//! two. Strings, and keys that span too wide a range, are replaced by their ranks first.
//!
//! ```text
//! key    NULL  below 10  10  11  12  15  above 15  NULL      build keys: 10, 12, 15
//! code   0     1         2   3   4   7   8         9 = top
//! ```
//!
//! Build keys get the codes `2..=top - 2`, a probe key outside their range gets `1` or `top - 1`,
//! and `0` and `top` are left for NULLs. `group * (top + 1) + code` always fits in 64 bits, which
//! is how a search stays within a group of rows with equal equality keys.

use std::ops::Range;
use std::slice::from_ref;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::bound::{Bound, Direction};
use super::sorted_bytes::SortedBytes;
use crate::kernels::{
    Sorted, SortedWords, Workers, byte_strings, clamped_words, fit_words, for_each_null,
    map_in_place, radix_sorted, valid_ends, words,
};

const LEAST_CODE: u64 = 2;

pub(crate) struct KeyEncoder {
    ranks: Ranks,
    /// The word or doubled rank that gets `LEAST_CODE`.
    least: u64,
    /// The greatest code.
    pub top: u64,
}

/// Keys too wide for a code are replaced by their doubled rank among the distinct build keys:
/// `2 * rank + 1` for a key that is one of them, and `2 * rank` for a key between two.
enum Ranks {
    NotNeeded,
    Words(SortedWords),
    Bytes(SortedBytes),
}

impl KeyEncoder {
    /// Builds one encoder for all `columns` and returns their codes. The code of a NULL is
    /// arbitrary.
    pub fn build<const COUNT: usize>(
        columns: [&[ArrayRef]; COUNT],
        group_count: usize,
        workers: &Workers,
    ) -> Result<(Self, [Vec<u64>; COUNT])> {
        let chunks = &columns.concat();
        if !fit_words(chunks)? {
            let (sorted, ranked) = SortedBytes::build(&byte_strings(chunks)?, workers)?;
            return Ok(Self::ranked(sorted.count(), Ranks::Bytes(sorted), ranked));
        }
        let ends = workers.map(chunks.iter().collect(), &|chunk, _| valid_ends(chunk))?;
        let least = ends.iter().flatten().map(|ends| ends[0]).min().unwrap_or(0);
        let span = ends.iter().flatten().map(|ends| ends[1] - least).max().unwrap_or(0);
        let width = span.checked_add(2 * LEAST_CODE + 1);
        if width.and_then(|width| width.checked_mul(group_count as u64)).is_none() {
            let (sorted, ranked) = rank_words(words(chunks)?, workers)?;
            return Ok(Self::ranked(sorted.all().len(), Ranks::Words(sorted), ranked));
        }
        let encoder = Self { ranks: Ranks::NotNeeded, least, top: span + 2 * LEAST_CODE };
        let mut codes = [const { vec![] }; COUNT];
        for (codes, chunks) in codes.iter_mut().zip(columns) {
            let parts = chunks.iter().map(|chunk| (chunk, chunk.len())).collect();
            *codes = workers.joined(parts, |chunk, piece| {
                encoder.codes(chunk).map(|own| piece.extend(own.iter().copied()))
            })?;
        }
        Ok((encoder, codes))
    }

    /// Makes the encoder and the codes from doubled ranks, given one column after another. `count`
    /// is the number of distinct keys.
    fn ranked<const COUNT: usize>(
        count: usize,
        ranks: Ranks,
        mut ranked: Vec<u64>,
    ) -> (Self, [Vec<u64>; COUNT]) {
        map_in_place(&mut ranked, |ranked| ranked + LEAST_CODE - 1);
        let (rows, mut codes) = (ranked.len() / COUNT, [const { vec![] }; COUNT]);
        (1..COUNT).rev().for_each(|nth| codes[nth] = ranked.split_off(nth * rows));
        ranked.shrink_to_fit();
        codes[0] = ranked;
        (Self { ranks, least: 1, top: 2 * (count.saturating_sub(1) as u64 + LEAST_CODE) }, codes)
    }

    /// The code of each probe key, which is arbitrary for a NULL.
    pub fn codes(&self, keys: &ArrayRef) -> Result<Vec<u64>> {
        self.shifted_codes(keys, 0)
    }

    /// The codes plus `shift`, which is -1, 0 or 1. The results stay within `1..=top - 1`.
    fn shifted_codes(&self, keys: &ArrayRef, shift: i64) -> Result<Vec<u64>> {
        let greatest = self.least + (self.top - 2 * LEAST_CODE);
        let low = self.least.saturating_sub(u64::from(shift >= 0));
        let high = greatest.saturating_add(u64::from(shift <= 0));
        let offset = LEAST_CODE.wrapping_add_signed(shift).wrapping_sub(self.least);
        let mut codes: Vec<u64> = match &self.ranks {
            Ranks::NotNeeded => return clamped_words(keys, [low, high], offset),
            Ranks::Words(sorted) => sorted.ranked(&words(from_ref(keys))?),
            Ranks::Bytes(sorted) => sorted.all_ranked(&byte_strings(from_ref(keys))?),
        };
        map_in_place(&mut codes, |code| code.max(low).min(high).wrapping_add(offset));
        Ok(codes)
    }

    /// For each probe key, the inclusive limit on the build codes that satisfy `bound`.
    pub fn limits(&self, keys: &ArrayRef, bound: &Bound) -> Result<Vec<u64>> {
        let inward = if bound.direction == Direction::AtMost { -1 } else { 1 };
        let mut limits = self.shifted_codes(keys, if bound.strict { inward } else { 0 })?;
        let for_null = self.null_code(bound.direction, !bound.null_passes.probe);
        for_each_null(from_ref(keys), |row| limits[row] = for_null);
        Ok(limits)
    }

    /// The code for a NULL build key: the end of the order that satisfies every limit in
    /// `direction` if `passes`, and the opposite end otherwise.
    pub fn null_code(&self, direction: Direction, passes: bool) -> u64 {
        if passes == (direction == Direction::AtMost) { 0 } else { self.top }
    }

    /// Whether the difference of two codes is that of their keys' words. Ranks keep only the order.
    pub fn keeps_distances(&self) -> bool {
        matches!(self.ranks, Ranks::NotNeeded)
    }

    pub fn bytes(&self) -> usize {
        match &self.ranks {
            Ranks::NotNeeded => 0,
            Ranks::Words(sorted) => sorted.bytes(),
            Ranks::Bytes(sorted) => sorted.bytes(),
        }
    }
}

/// Returns the distinct words in order, and `2 * rank + 1` for each input word.
fn rank_words(mut all: Vec<u64>, workers: &Workers) -> Result<(SortedWords, Vec<u64>)> {
    let entries = |piece: Range<usize>| piece.map(|row| (all[row], row as u32, ()));
    let Sorted { mut words, rows, .. } = radix_sorted(all.len(), entries, workers)?;
    let mut count = 0;
    for (at, row) in rows.into_iter().enumerate() {
        count += usize::from(count == 0 || words[at] != words[count - 1]);
        (words[count - 1], all[row as usize]) = (words[at], 2 * count as u64 - 1);
    }
    words.truncate(count);
    words.shrink_to_fit();
    Ok((SortedWords::new(words, workers)?, all))
}

/// Codes from `0` to `top`, one for each row of a side.
///
/// The box tree takes several of these for each side, and finds the pairs in which every build code
/// is at most the probe row's.
#[derive(Clone)]
pub(crate) struct Codes {
    pub values: Vec<u64>,
    pub top: u64,
}

impl Codes {
    /// Mirrors the codes of an "at least" bound, which turns it into an "at most" bound.
    pub fn face(&mut self, direction: Direction) {
        let top = self.top;
        if direction == Direction::AtLeast {
            map_in_place(&mut self.values, move |code| top - code);
        }
    }
}
