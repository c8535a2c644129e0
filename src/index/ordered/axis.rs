//! Maps an ordered key to small integer codes, so that one set of kernels serves all types.
//!
//! Broadcast values get the codes `2..=top - 2`. A probe value outside them
//! gets `1` or `top - 1`, and `0` and `top` are left for NULLs. Codes are small
//! enough for `group * (top + 1) + code` to fit in a word, which is how a
//! search stays within an equality group.

use std::slice::from_ref;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::bound::{Bound, Direction};
use super::sorted_bytes::SortedBytes;
use crate::index::directory::SortedWords;
use crate::index::keys::{byte_strings, extent, fit_words, for_each_null, words};
use crate::native::map_in_place;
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
