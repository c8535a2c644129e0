//! Sorted *words* (64-bit keys) with a [`RankIndex`] over them, for exact rank queries.
//!
//! The rank of a word is the number of words below it, as `partition_point` would give it. The rank
//! index gives a floor at or shortly before the rank, and a short linear scan does the rest.

use std::ops::Range;

use datafusion::common::Result;

use super::{Floors, RankIndex};
use crate::kernels::memory::vec_bytes;
use crate::kernels::native::simd::bits_where;
use crate::kernels::workers::Workers;

pub(crate) struct SortedWords {
    words: Vec<u64>,
    rank_index: RankIndex,
    /// Whether the rank index can confuse different words. If not, every floor is the exact rank.
    is_coarse: bool,
}

impl SortedWords {
    pub fn new(words: Vec<u64>, workers: &Workers) -> Result<Self> {
        let rank_index = RankIndex::new(&words, workers)?;
        Ok(Self { is_coarse: rank_index.is_coarse(), rank_index, words })
    }

    pub fn all(&self) -> &[u64] {
        &self.words
    }

    #[inline(always)]
    pub fn get(&self, position: usize) -> Option<u64> {
        self.words.get(position).copied()
    }

    #[inline(always)]
    fn rank_from(&self, floor: usize, word: u64) -> usize {
        floor + self.words[floor..].iter().take_while(|&&known| known < word).count()
    }

    /// How many words are below `word`.
    #[inline(always)]
    pub fn rank(&self, word: u64) -> usize {
        self.rank_from(self.rank_index.floor(word), word)
    }

    /// [`Self::rank`] of many words.
    pub fn ranks(&self, words: &[u64]) -> Vec<u32> {
        if !self.is_coarse {
            return self.rank_index.floors(words);
        }
        let Floors { mut positions, ties } = self.rank_index.search::<true>(words);
        for nth in bits_where(&ties, |is_tied| is_tied).set_indices() {
            positions[nth] = self.rank_from(positions[nth] as usize, words[nth]) as u32;
        }
        positions
    }

    /// For each of `words`, twice its rank, plus one if it is present. The stored words must be
    /// distinct.
    pub fn ranked(&self, words: &[u64]) -> Vec<u64> {
        let Floors { positions, ties } = self.rank_index.search::<true>(words);
        let mut ranked = Vec::from_iter(positions.iter().map(|&floor| 2 * u64::from(floor)));
        for nth in bits_where(&ties, |is_tied| is_tied).set_indices() {
            let rank = self.rank_from(positions[nth] as usize, words[nth]);
            ranked[nth] = 2 * rank as u64 + u64::from(self.get(rank) == Some(words[nth]));
        }
        ranked
    }

    /// The positions of the words that equal `word`.
    pub fn equal_range(&self, word: u64) -> Range<usize> {
        let start = self.rank(word);
        match self.get(start) == Some(word) {
            true => start..word.checked_add(1).map_or(self.words.len(), |next| self.rank(next)),
            false => start..start,
        }
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.words) + self.rank_index.bytes()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_spread_of_words_gives_the_ranks_of_a_binary_search() {
        let random = &mut StdRng::seed_from_u64(1);
        let spreads: [fn(u64) -> u64; 9] = [
            |any| any,
            |any| any % 5,
            |any| any % 40_000,
            |any| any >> (any % 64),
            |any| (any % 3000) << 40 | any >> 61,
            |any| if any % 9 == 0 { u64::MAX } else { any % 1000 },
            |any| ((any % 90_000) as f64 / 7.0).to_bits(),
            |any| (any % 40) << 50 | (any >> 32) >> (any % 31),
            |any| (any % 300) * 86_400,
        ];
        for count in [0, 1, 14, 15, 300, 60_000] {
            for spread in spreads {
                let mut all = Vec::from_iter((0..count).map(|_| spread(random.random())));
                all.sort_unstable();
                let some = all.iter().step_by(7).copied().chain([0, spread(random.random())]);
                let asked = Vec::from_iter(
                    some.flat_map(|word| [word.wrapping_sub(1), word, word.wrapping_add(1)]),
                );
                let words = SortedWords::new(all.clone(), &Workers::new(2)).unwrap();
                for (&word, rank) in asked.iter().zip(words.ranks(&asked)) {
                    let expected = all.partition_point(|&known| known < word);
                    assert_eq!((rank as usize, words.rank(word)), (expected, expected));
                }
                all.dedup();
                let words = SortedWords::new(all.clone(), &Workers::new(2)).unwrap();
                for (word, ranked) in asked.iter().zip(words.ranked(&asked)) {
                    let expected =
                        all.binary_search(word).map_or_else(|at| 2 * at, |at| 2 * at + 1);
                    assert_eq!(ranked as usize, expected);
                }
            }
        }
    }
}
