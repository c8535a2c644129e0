//! Finds a word's place among sorted words in one memory access.
//!
//! The words are scaled to a bucket and a 16-bit rest. A bucket holds the rests of its words and the
//! position of its first. A crowded one gets a level of its own, so skew costs an access, not a search.

use std::ops::Range;

use datafusion::common::Result;
use parking_lot::Mutex;

use super::search::vec_bytes;
use crate::native::{FAR_AHEAD, lanes_where, map_onto, prefetch_far, vectorised};
use crate::workers::Workers;

/// Marks a position that names a nested level instead.
const NESTED: u32 = 1 << 31;
const SLOTS: usize = 14;
/// Of evenly spread words, one bucket in 700 then overflows.
const WORDS_PER_BUCKET: usize = 6;
/// With so many to a bucket, searching for its first word is less work than reading them all.
const MANY_EQUAL: usize = 64;
const REST_BITS: u32 = 16;
const BUCKETS_PER_TASK: usize = 1 << 11;

/// The rests in order, and then the two halves of a position.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Bucket([i16; 16]);

impl Bucket {
    const EMPTY: Self = {
        let mut lanes = [i16::MAX; 16];
        (lanes[SLOTS], lanes[SLOTS + 1]) = (0, 0);
        Self(lanes)
    };

    #[inline(always)]
    fn position(&self) -> u32 {
        u32::from(self.0[SLOTS] as u16) | u32::from(self.0[SLOTS + 1] as u16) << 16
    }

    #[inline(always)]
    fn set_position(&mut self, position: u32) {
        (self.0[SLOTS], self.0[SLOTS + 1]) = (position as i16, (position >> 16) as i16);
    }
}

#[derive(Clone, Copy)]
struct Scaled(u64);

impl Scaled {
    #[inline(always)]
    fn bucket(self) -> usize {
        (self.0 >> REST_BITS) as usize
    }

    #[inline(always)]
    fn rest(self) -> i16 {
        self.0 as i16 ^ i16::MIN
    }
}

/// Cuts a range of words into equal buckets.
#[derive(Clone, Copy, Default)]
struct Level {
    least: u64,
    /// From there to the first word above the range.
    width: u64,
    /// Shifts that width to the top of a word, whose upper half is then a share of the buckets.
    lift: u32,
    buckets: u32,
    first_bucket: usize,
}

impl Level {
    fn new(sorted: &[u64]) -> Self {
        let least = sorted.first().copied().unwrap_or(0);
        let width = sorted.last().map_or(0, |greatest| greatest - least).saturating_add(1);
        let (lift, wanted) =
            (width.leading_zeros(), (sorted.len() / WORDS_PER_BUCKET).max(4) as u128);
        let buckets =
            ((wanted << u64::BITS) / u128::from(width << lift)).min(1 << (u64::BITS - lift));
        Self { least, width, lift, buckets: buckets as u32, first_bucket: 0 }
    }

    #[inline(always)]
    fn scale(&self, word: u64) -> Scaled {
        let share = (word.saturating_sub(self.least).min(self.width) << self.lift) >> 32;
        Scaled((share * u64::from(self.buckets)) >> (32 - REST_BITS))
    }

    /// Whether words that differ can have the same bucket and rest.
    #[inline(always)]
    fn is_coarse(&self) -> bool {
        self.lift < 32 || u64::from(self.buckets) << (self.lift - 32) < 1 << REST_BITS
    }

    fn has_bucket_for_each_word(&self) -> bool {
        u128::from(self.buckets) == 1 << (u64::BITS - self.lift)
    }

    /// Fills the buckets from `first` on. Returns the crowded ones, with their words.
    fn fill(
        self,
        buckets: &mut [Bucket],
        first: usize,
        sorted: &[u64],
        first_position: usize,
    ) -> Vec<(usize, Range<usize>)> {
        let before = |bucket| sorted.partition_point(|&word| self.scale(word).bucket() < bucket);
        // Equal words need no rests, since none is below another.
        if self.has_bucket_for_each_word() && sorted.len() > MANY_EQUAL * self.buckets as usize {
            for (bucket, nth) in buckets.iter_mut().zip(first..) {
                bucket.set_position((first_position + before(nth)) as u32);
            }
            return vec![];
        }
        let (mut start, end) = (before(first), before(first + buckets.len()));
        let (mut previous, mut slot) = (usize::MAX, 0);
        for (&word, next) in sorted[start..end].iter().zip(start as u32 + 1..) {
            let scaled = self.scale(word);
            slot = if scaled.bucket() == previous { SLOTS.min(slot + 1) } else { 0 };
            previous = scaled.bucket();
            let bucket = &mut buckets[previous - first];
            bucket.0[slot] = scaled.rest();
            bucket.set_position(next);
        }
        let mut crowded = vec![];
        for (bucket, nth) in buckets.iter_mut().zip(first..) {
            let end = start.max(bucket.position() as usize);
            bucket.set_position((first_position + start) as u32);
            if end - start > SLOTS && !self.has_bucket_for_each_word() {
                crowded.push((nth, start..end));
            }
            start = end;
        }
        crowded
    }
}

#[derive(Default)]
pub(super) struct Directory {
    root: Level,
    buckets: Vec<Bucket>,
    nested: Vec<Level>,
    nested_buckets: Vec<Bucket>,
}

impl Directory {
    pub fn new(sorted: &[u64], workers: &Workers) -> Result<Self> {
        let mut directory = Self::default();
        (directory.root, directory.buckets) = directory.level(sorted, 0, workers)?;
        directory.nested_buckets.shrink_to_fit();
        Ok(directory)
    }

    /// Adds the levels below the one that it returns.
    fn level(
        &mut self,
        sorted: &[u64],
        first_position: usize,
        workers: &Workers,
    ) -> Result<(Level, Vec<Bucket>)> {
        let level = Level::new(sorted);
        let count = level.scale(u64::MAX).bucket() + 1;
        let tasks = (0..count).step_by(BUCKETS_PER_TASK).map(|first| {
            let len = BUCKETS_PER_TASK.min(count - first);
            ((first, len), len)
        });
        let crowded = Mutex::new(vec![]);
        let mut buckets = workers.joined(tasks.collect(), |(first, len), piece| {
            let mut buckets = vec![Bucket::EMPTY; len];
            let own = level.fill(&mut buckets, first, sorted, first_position);
            crowded.lock().extend(own);
            piece.extend(buckets.iter().copied());
            Ok(())
        })?;
        for (bucket, words) in crowded.into_inner() {
            let (nested, own) =
                self.level(&sorted[words.clone()], first_position + words.start, workers)?;
            buckets[bucket] = Bucket::EMPTY;
            buckets[bucket].set_position(NESTED | self.nested.len() as u32);
            self.nested.push(Level { first_bucket: self.nested_buckets.len(), ..nested });
            self.nested_buckets.extend(own);
        }
        Ok((level, buckets))
    }

    /// A position, and whether it is still in doubt.
    #[inline(always)]
    fn look(buckets: &[Bucket], scaled: Scaled, is_coarse: bool) -> (u32, bool) {
        let (bucket, rest) = (&buckets[scaled.bucket()], scaled.rest());
        let is_below = lanes_where(
            #[inline(always)]
            |lane| bucket.0[lane] < rest,
        );
        let below = (!u32::from(is_below) | 1 << SLOTS).trailing_zeros();
        let position = bucket.position() + below;
        (position, (position >= NESTED) | is_coarse & (bucket.0[below as usize % 16] == rest))
    }

    #[inline(always)]
    fn look_below(&self, position: u32, word: u64) -> (u32, bool) {
        let level = &self.nested[(position - NESTED) as usize];
        Self::look(&self.nested_buckets[level.first_bucket..], level.scale(word), level.is_coarse())
    }

    /// A position before which every word is below `word`, and from which at most a few are.
    #[inline(always)]
    fn floor(&self, word: u64) -> usize {
        let (mut position, _) = Self::look(&self.buckets, self.root.scale(word), false);
        while position >= NESTED {
            (position, _) = self.look_below(position, word);
        }
        position as usize
    }

    #[inline(always)]
    fn look_at_root<const IS_COARSE: bool>(
        &self,
        scaled: &[Scaled],
        floors: &mut [u32],
        mut doubt: impl FnMut(u32),
    ) {
        let buckets = self.buckets.as_slice();
        vectorised(
            #[inline(always)]
            move || {
                let (own, later) = (&scaled[..floors.len()], &scaled[FAR_AHEAD..][..floors.len()]);
                for nth in 0..floors.len() {
                    prefetch_far(buckets, later[nth].bucket());
                    let (position, is_open) = Self::look(buckets, own[nth], IS_COARSE);
                    floors[nth] = position;
                    if is_open {
                        doubt(nth as u32);
                    }
                }
            },
        );
    }

    /// [`Self::floor`] of many words, a level at a time, so that their cache misses overlap.
    pub fn floors(&self, words: &[u64]) -> Vec<u32> {
        self.floors_and_doubts::<false>(words).0
    }

    /// With `DOUBTS`, also the places of those whose floor may not be their rank.
    fn floors_and_doubts<const DOUBTS: bool>(&self, words: &[u64]) -> (Vec<u32>, Vec<u32>) {
        let (root, mut scaled) = (self.root, Vec::with_capacity(words.len() + FAR_AHEAD));
        map_onto(words, &mut scaled, move |word| root.scale(word));
        scaled.extend([Scaled(0); FAR_AHEAD]);
        let (mut floors, mut open) = (vec![0; words.len()], vec![]);
        let (mut doubtful, mut count) = (vec![], 0);
        match (DOUBTS && root.is_coarse(), self.nested.is_empty()) {
            (true, _) => self.look_at_root::<true>(&scaled, &mut floors, |nth| open.push(nth)),
            (_, false) => self.look_at_root::<false>(&scaled, &mut floors, |nth| open.push(nth)),
            (_, true) => self.look_at_root::<false>(&scaled, &mut floors, |_| {}),
        }
        while !open.is_empty() {
            for at in 0..open.len() {
                let (nth, floor) = (open[at], &mut floors[open[at] as usize]);
                if *floor < NESTED {
                    doubtful.push(nth);
                    continue;
                }
                let (position, is_open) = self.look_below(*floor, words[nth as usize]);
                (*floor, open[count]) = (position, nth);
                count += usize::from(if DOUBTS { is_open } else { position >= NESTED });
            }
            open.truncate(std::mem::take(&mut count));
        }
        (floors, doubtful)
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.buckets) + vec_bytes(&self.nested) + vec_bytes(&self.nested_buckets)
    }
}

/// Sorted words with their directory.
pub(super) struct SortedWords {
    words: Vec<u64>,
    directory: Directory,
}

impl SortedWords {
    pub fn new(words: Vec<u64>, workers: &Workers) -> Result<Self> {
        Ok(Self { directory: Directory::new(&words, workers)?, words })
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
        self.rank_from(self.directory.floor(word), word)
    }

    /// [`Self::rank`] of many words.
    pub fn ranks(&self, words: &[u64]) -> Vec<u32> {
        let (mut ranks, doubtful) = self.directory.floors_and_doubts::<true>(words);
        for nth in doubtful.into_iter().map(|nth| nth as usize) {
            ranks[nth] = self.rank_from(ranks[nth] as usize, words[nth]) as u32;
        }
        ranks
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
        vec_bytes(&self.words) + self.directory.bytes()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_spread_of_words_gives_the_ranks_of_a_binary_search() {
        let random = &mut StdRng::seed_from_u64(1);
        let spreads: [fn(u64) -> u64; 6] = [
            |any| any,
            |any| any % 5,
            |any| any % 40_000,
            |any| any >> (any % 64),
            |any| (any % 3000) << 40 | any >> 61,
            |any| if any % 9 == 0 { u64::MAX } else { any % 1000 },
        ];
        for count in [0, 1, 15, 300, 60_000] {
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
            }
        }
    }
}
