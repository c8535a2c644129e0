//! Maps an ordered key to small integer codes, so that one set of kernels serves all types.
//!
//! Broadcast values get the codes `2..=top - 2`. A probe value outside them
//! gets `1` or `top - 1`, and `0` and `top` are left for NULLs. Codes are small
//! enough for `group * (top + 1) + code` to fit in a word, which is how a
//! search stays within an equality group.
//!
//! Ordered keys as small integers.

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

impl KeyEncoder {
    /// Returns the axis and the codes of each column, which are arbitrary for a NULL.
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

    /// `ranked` has the keys of one column after another.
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

    /// A shift by one leads no further than `1` or `top - 1`.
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

    /// Whether codes lie as far apart as the words of their keys.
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

/// Returns the distinct ones, and `2 * rank + 1` for each.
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
/// The interval index and the box tree take several of these for each side, and find
/// the pairs where every broadcast code is at most the probe's.
pub(crate) struct Codes {
    pub values: Vec<u64>,
    pub top: u64,
}

impl Codes {
    /// Turns "at least" into "at most".
    pub fn face(&mut self, direction: Direction) {
        let top = self.top;
        if direction == Direction::AtLeast {
            map_in_place(&mut self.values, move |code| top - code);
        }
    }
}
