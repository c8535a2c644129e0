//! A stable, parallel radix sort of rows by a *word* (a 64-bit normalized key).
//!
//! The first pass scatters the rows into buckets that fit in the cache. A sample chooses the
//! borders of the buckets, so that skewed keys still fill them about evenly. Each bucket is then
//! sorted on its own: one or two counting sort passes order it by up to 20 leading bits of its
//! range, and any rows that tie in those bits and are still out of order are sorted recursively. A
//! bucket that skew has left very large is sorted by comparison instead.

use std::ops::Range;

use datafusion::common::Result;

use super::native::simd::map_onto;
use super::native::unwritten::Unwritten;
use super::normalized_keys::extent;
use super::radix_partitions::RadixPartitions;
use super::workers::Workers;
use crate::tuning::{Branch, Threshold};

const BUCKET_ROWS: Threshold = Threshold::new(8192, 16);
/// With more buckets, the places that the first pass writes to do not all fit in the cache.
const CACHED_BUCKETS: usize = 256;
const MOST_BUCKETS: usize = 1024;
const SAMPLES_PER_BUCKET: usize = 16;
/// A bucket with more rows than this is sorted by comparison.
const CROWDED_ROWS: Threshold = Threshold::new(1 << 20, 48);
/// Up to this many rows are sorted by insertion.
const FEW_ROWS: usize = 24;
/// The radix of a counting sort pass. A digit and an index into a bucket fit in 32 bits together.
const DIGITS: usize = 1 << 10;
const PIECES: usize = 16;

/// A division of a range of words into `count` buckets, each `1 << shift` wide.
#[derive(Clone, Copy)]
struct Buckets {
    least: u64,
    shift: u32,
    count: usize,
}

impl Buckets {
    fn new(least: u64, span: u64, wanted: usize) -> Self {
        let shift = (u64::BITS - span.leading_zeros())
            .saturating_sub(wanted.max(2).next_power_of_two().ilog2());
        Self { least, shift, count: (span >> shift) as usize + 1 }
    }

    #[inline(always)]
    fn of(self, word: u64) -> usize {
        ((word - self.least) >> self.shift) as usize
    }
}

/// Rows in the order of their words, each with its payload.
#[derive(Default)]
pub(crate) struct Sorted<Payload> {
    pub words: Vec<u64>,
    pub rows: Vec<u32>,
    pub payloads: Vec<Payload>,
}

/// Sorts the rows `0..count`. For a range of them, `entries` gives the word, the row number and the
/// payload of each row that takes part. Rows with equal words keep their order.
pub(crate) fn radix_sorted<Payload: Copy + Send, Entries: Iterator<Item = (u64, u32, Payload)>>(
    count: usize,
    entries: impl Fn(Range<usize>) -> Entries + Sync,
    workers: &Workers,
) -> Result<Sorted<Payload>> {
    let (workers, step) = (workers.for_rows(count), (count / PIECES).clamp(1 << 13, 1 << 20));
    let pieces: Vec<Range<usize>> =
        (0..count).step_by(step).map(|start| start..count.min(start + step)).collect();
    let (partitions, buckets) = even_buckets(count, &entries);
    let bucket_of = partitions.partition_of();
    let shares = workers.map(pieces.clone(), &|piece, _| {
        let mut sizes = vec![0; buckets];
        entries(piece).for_each(|(word, ..)| sizes[bucket_of(word)] += 1);
        Ok(sizes)
    })?;
    let sizes: Vec<usize> =
        (0..buckets).map(|bucket| shares.iter().map(|sizes| sizes[bucket]).sum()).collect();

    let total = sizes.iter().sum();
    let mut all = (Unwritten::new(total), Unwritten::new(total), Unwritten::new(total));
    let (mut words, mut rows, mut payloads) = (all.0.whole(), all.1.whole(), all.2.whole());
    let mut places = Vec::from_iter(pieces.into_iter().map(|piece| (piece, vec![])));
    for bucket in 0..buckets {
        for ((_, places), sizes) in places.iter_mut().zip(&shares) {
            let len = sizes[bucket];
            places.push((words.split_front(len), rows.split_front(len), payloads.split_front(len)));
        }
    }
    drop((words, rows, payloads));
    workers.map(places, &|(piece, mut places), _| {
        entries(piece).for_each(|(word, row, payload)| {
            let (words, rows, payloads) = &mut places[bucket_of(word)];
            words.push(word);
            rows.push(row);
            payloads.push(payload);
        });
        Ok(())
    })?;

    let mut all =
        Sorted { words: all.0.finish()?, rows: all.1.finish()?, payloads: all.2.finish()? };
    let mut rest =
        Slices { words: &mut all.words, rows: &mut all.rows, payloads: &mut all.payloads };
    let (crowded, others): (Vec<_>, Vec<_>) = sizes
        .into_iter()
        .map(|size| rest.split_front(size))
        .partition(|part| part.words.len() > CROWDED_ROWS.get());
    workers.map(others, &|part: Slices<Payload>, _| {
        part.sort_in_cache();
        Ok(())
    })?;
    for mut part in crowded.into_iter().filter(|part| !part.words.is_sorted()) {
        Branch::CrowdedSortBucket.count();
        let mut order: Vec<(u64, u32)> = part.words.iter().copied().zip(0..).collect();
        workers.sort(&mut order)?;
        part.arrange(order.iter().map(|&(_, at)| at));
    }
    Ok(all)
}

/// Chooses the buckets of the first pass from a sample, and returns them with their number.
fn even_buckets<Payload, Entries: Iterator<Item = (u64, u32, Payload)>>(
    count: usize,
    entries: impl Fn(Range<usize>) -> Entries,
) -> (RadixPartitions, usize) {
    let wanted =
        (count / BUCKET_ROWS.get()).min(CACHED_BUCKETS).max(16 * count / CROWDED_ROWS.get());
    let wanted = wanted.clamp(1, MOST_BUCKETS);
    let sampled = (0..count).step_by((count / (SAMPLES_PER_BUCKET * wanted)) | 1);
    let mut sample =
        Vec::from_iter(sampled.flat_map(|at| entries(at..at + 1)).map(|entry| entry.0));
    sample.sort_unstable();
    let (partitions, parts) =
        RadixPartitions::new(&sample, count, |words| words.len() <= 2 * SAMPLES_PER_BUCKET);
    (partitions, parts.len())
}

struct Slices<'a, Payload> {
    words: &'a mut [u64],
    rows: &'a mut [u32],
    payloads: &'a mut [Payload],
}

impl<Payload: Copy> Slices<'_, Payload> {
    fn split_front(&mut self, len: usize) -> Self {
        Self {
            words: self.words.split_off_mut(..len).unwrap_or_default(),
            rows: self.rows.split_off_mut(..len).unwrap_or_default(),
            payloads: self.payloads.split_off_mut(..len).unwrap_or_default(),
        }
    }

    fn arrange(&mut self, order: impl Iterator<Item = u32> + Clone) {
        fn arrange<T: Copy>(items: &mut [T], order: impl Iterator<Item = u32>) {
            let before = items.to_vec();
            items.iter_mut().zip(order).for_each(|(item, at)| *item = before[at as usize]);
        }
        arrange(self.words, order.clone());
        arrange(self.rows, order.clone());
        arrange(self.payloads, order);
    }

    /// Sorts by the leading digits, which leaves few rows out of order, and then recurses on those.
    fn sort_in_cache(mut self) {
        if self.words.len() <= FEW_ROWS {
            return self.sort_by_insertion();
        }
        if self.words.is_sorted() {
            return;
        }
        let (least, span) = extent(self.words);
        let wanted = (64 * self.words.len()).min(DIGITS * DIGITS);
        let buckets = Buckets::new(least, span, wanted);
        let order = match buckets.count <= DIGITS {
            true => by_digits::<1>(self.words, buckets),
            false => by_digits::<2>(self.words, buckets),
        };
        self.arrange(order.iter().copied());
        while buckets.shift > 0
            && let Some(at) = self.words.windows(2).position(|pair| pair[0] > pair[1])
        {
            let bucket = buckets.of(self.words[at]);
            let is_in_bucket = |word: &&u64| buckets.of(**word) == bucket;
            let start = at - self.words[..at].iter().rev().take_while(is_in_bucket).count();
            let end = at + self.words[at..].iter().take_while(is_in_bucket).count();
            self.split_front(start);
            self.split_front(end - start).sort_in_cache();
        }
    }

    #[inline(always)]
    fn sort_by_insertion(self) {
        for mut at in 1..self.words.len() {
            while at > 0 && self.words[at - 1] > self.words[at] {
                self.words.swap(at - 1, at);
                self.rows.swap(at - 1, at);
                self.payloads.swap(at - 1, at);
                at -= 1;
            }
        }
    }
}

/// The indices of `words` in the order of their buckets, by a least-significant-digit radix sort of
/// the bucket numbers, which have `COUNT` digits (one or two).
fn by_digits<const COUNT: usize>(words: &[u64], buckets: Buckets) -> Vec<u32> {
    let digit_bits = buckets.count.next_power_of_two().ilog2().div_ceil(COUNT as u32);
    let (greatest, mut numbers) = ((1 << digit_bits) - 1, vec![]);
    map_onto(words, &mut numbers, move |word| {
        let number = buckets.of(word);
        [(number & greatest) as u16, (number >> digit_bits) as u16]
    });
    let mut next = [[0u32; DIGITS]; COUNT];
    for digits in &numbers {
        next.iter_mut().zip(digits).for_each(|(sizes, &digit)| sizes[digit as usize % DIGITS] += 1);
    }
    for sizes in &mut next {
        sizes[..=greatest].iter_mut().fold(0, |start, size| start + std::mem::replace(size, start));
    }
    let mut take = |nth: usize, digit: u32| {
        let next = &mut next[nth][digit as usize % DIGITS];
        std::mem::replace(next, *next + 1) as usize
    };
    let mut by_low = vec![0; words.len()];
    for (&[low, high], at) in numbers.iter().zip(0u32..) {
        by_low[take(0, low.into())] =
            if COUNT == 1 { at } else { at * DIGITS as u32 + u32::from(high) };
    }
    if COUNT == 1 {
        return by_low;
    }
    let mut order = vec![0; words.len()];
    by_low.into_iter().for_each(|entry| order[take(1, entry)] = entry / DIGITS as u32);
    order
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_spread_of_words_is_sorted_with_ties_in_order() {
        let random = &mut StdRng::seed_from_u64(1);
        let spreads: [fn(u64) -> u64; 4] = [
            |any| any,
            |any| any % 5,
            |any| any >> (any % 64),
            |any| if any % 999 == 0 { u64::MAX } else { any % 1000 },
        ];
        // The sample must see an outlier, or the other words would get buckets of their own.
        let crowding: fn(u64) -> u64 = |any| if any % 199 == 0 { u64::MAX } else { any % 1000 };
        for (count, spread) in [0, 1, 30, 9000, 70_000]
            .into_iter()
            .flat_map(|count| spreads.map(|spread| (count, spread)))
            .chain([(CROWDED_ROWS.get() as u32 + 9000, crowding)])
        {
            let mut all: Vec<(u64, u32, u8)> =
                (0..count).map(|row| (spread(random.random()), row, row as u8)).collect();
            let Sorted { words, rows, payloads } =
                radix_sorted(all.len(), |piece| all[piece].iter().copied(), &Workers::new(2))
                    .unwrap();
            all.sort_unstable();
            assert!((0..words.len()).map(|at| (words[at], rows[at], payloads[at])).eq(all));
        }
    }
}
