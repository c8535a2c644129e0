//! The buckets of the rank index, and the linear map from a *word* (a 64-bit key) to its bucket.
//!
//! A [`BucketRange`] scales a word to a fixed-point number. The integer part is the bucket, and 16
//! bits of the fraction are the word's *suffix*. Scaling keeps the order, though close words may
//! become equal. A bucket takes 32 bytes, so one memory access and one vector comparison count the
//! suffixes below a given one:
//!
//! ```text
//! | 14 suffixes in order, padded with i16::MAX | position of the bucket's first word |
//! ```

use std::hint::select_unpredictable;
use std::ops::Range;

use crate::kernels::native::simd::lanes_where;
use crate::tuning::Branch;

const SLOTS: usize = 14;
/// The average load. With uniformly random words, about one bucket in 700 then overflows.
const WORDS_PER_BUCKET: usize = 6;
const SUFFIX_BITS: u32 = 16;
const SAMPLES: usize = 256;
/// How many words are put into buckets at a time.
const RUN: usize = 32;

/// `SLOTS` suffixes in order, then the low and the high half of the first word's position.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct RankBucket([i16; 16]);

impl RankBucket {
    pub const EMPTY: Self = {
        let mut lanes = [i16::MAX; 16];
        (lanes[SLOTS], lanes[SLOTS + 1]) = (0, 0);
        Self(lanes)
    };

    #[inline(always)]
    fn position(&self) -> u32 {
        u32::from(self.0[SLOTS] as u16) | u32::from(self.0[SLOTS + 1] as u16) << 16
    }

    #[inline(always)]
    pub fn set_position(&mut self, position: u32) {
        (self.0[SLOTS], self.0[SLOTS + 1]) = (position as i16, (position >> 16) as i16);
    }

    /// The position after the bucket's lesser suffixes, and whether the next suffix may equal that
    /// of `scaled`.
    #[inline(always)]
    pub fn look(&self, scaled: Scaled) -> (u32, bool) {
        let suffix = scaled.suffix();
        let is_below = lanes_where(
            #[inline(always)]
            |lane| self.0[lane] < suffix,
        );
        let below = (!u32::from(is_below) | 1 << SLOTS).trailing_zeros();
        (self.position() + below, self.0[below as usize % 16] == suffix)
    }
}

/// A bucket number, above a suffix of `SUFFIX_BITS` bits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scaled(u64);

impl Scaled {
    #[inline(always)]
    pub fn bucket(self) -> usize {
        (self.0 >> SUFFIX_BITS) as usize
    }

    #[inline(always)]
    fn suffix(self) -> i16 {
        self.0 as i16 ^ i16::MIN
    }
}

/// Divides a range of words into buckets of equal width. It is one *level* of the rank index.
#[derive(Clone, Copy)]
pub(crate) struct BucketRange {
    least: u64,
    /// The distance from `least` to the first word above the range.
    width: u64,
    /// The left shift that brings `width` to the top of 64 bits. The upper half of an offset that
    /// is shifted so is a fraction, which is multiplied by `buckets`.
    lift: u32,
    buckets: u32,
    start: Scaled,
}

impl BucketRange {
    /// Covers the range of `sorted`, with buckets that are numbered from `first`.
    pub fn new(sorted: &[u64], first: usize) -> Self {
        let wanted =
            (sorted.len() / WORDS_PER_BUCKET).max(if sorted.len() > SLOTS { 4 } else { 1 });
        let least = sorted.first().copied().unwrap_or(0);
        let width = sorted.last().map_or(0, |greatest| greatest - least).saturating_add(1);
        let lift = width.leading_zeros();
        let buckets = (((wanted as u128) << u64::BITS) / u128::from(width << lift))
            .min(1 << (u64::BITS - lift));
        let start = Scaled((first as u64) << SUFFIX_BITS);
        Self { least, width, lift, buckets: buckets as u32, start }
    }

    #[inline(always)]
    pub fn scale(&self, word: u64) -> Scaled {
        let offset = select_unpredictable(word > self.least, word.wrapping_sub(self.least), 0);
        let share =
            (select_unpredictable(offset < self.width, offset, self.width) << self.lift) >> 32;
        Scaled(self.start.0 + ((share * u64::from(self.buckets)) >> (32 - SUFFIX_BITS)))
    }

    pub fn buckets(&self) -> Range<usize> {
        self.start.bucket()..self.scale(u64::MAX).bucket() + 1
    }

    /// Whether different words can have the same bucket and suffix.
    pub fn is_coarse(&self) -> bool {
        self.lift < 32 || u64::from(self.buckets) << (self.lift - 32) < 1 << SUFFIX_BITS
    }

    fn has_bucket_for_each_word(&self) -> bool {
        u128::from(self.buckets) == 1 << (u64::BITS - self.lift)
    }

    /// Whether these words are spread evenly enough for one level: in a sample, few buckets
    /// overflow.
    pub fn suits(sorted: &[u64]) -> bool {
        let level = Self::new(sorted, 0);
        let runs = sorted.windows(SLOTS + 1).step_by(SLOTS.max(sorted.len() / SAMPLES) | 1);
        let is_crowded =
            |run: &&[u64]| level.scale(run[0]).bucket() == level.scale(run[SLOTS]).bucket();
        level.has_bucket_for_each_word()
            || 64 * runs.clone().filter(is_crowded).count() <= runs.len()
    }

    /// Fills `buckets`, which are numbered from `first`. `sorted` has all words of this level, and
    /// starts at `first_position`. Returns the buckets that overflow, with their words' positions.
    pub fn fill(
        self,
        buckets: &mut [RankBucket],
        first: usize,
        sorted: &[u64],
        first_position: usize,
    ) -> Vec<(usize, Range<usize>)> {
        let before = |bucket| sorted.partition_point(|&word| self.scale(word).bucket() < bucket);
        let (mut start, end) = (before(first), before(first + buckets.len()));
        let (mut previous, mut slot) = (usize::MAX, 0);
        // Until the next loop, a bucket's position holds the end of its words in `sorted`.
        for (words, from) in sorted[start..end].chunks(RUN).zip((start as u32..).step_by(RUN)) {
            // Words that only add to a full bucket, as frequent keys do, need not be read.
            if slot == SLOTS && self.scale(words[words.len() - 1]).bucket() == previous {
                Branch::FullRankBucket.count();
                buckets[previous - first].set_position(from + words.len() as u32);
                continue;
            }
            for (&word, next) in words.iter().zip(from + 1..) {
                let scaled = self.scale(word);
                slot = if scaled.bucket() == previous { SLOTS.min(slot + 1) } else { 0 };
                previous = scaled.bucket();
                let bucket = &mut buckets[previous - first];
                bucket.0[slot] = scaled.suffix();
                bucket.set_position(next);
            }
        }
        let mut crowded = vec![];
        for (bucket, nth) in buckets.iter_mut().zip(first..) {
            let end = start.max(bucket.position() as usize);
            bucket.set_position((first_position + start) as u32);
            if end - start > SLOTS && !self.has_bucket_for_each_word() {
                crowded.push((nth, first_position + start..first_position + end));
            }
            start = end;
        }
        crowded
    }
}
