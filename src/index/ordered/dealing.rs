//! Sorts rows by a word, by dealing them into buckets that fit in the cache, and those again.

use std::ops::Range;

use datafusion::common::Result;

use crate::index::keys::extent;
use crate::workers::Workers;

const BUCKET_ROWS: usize = 2048;
/// With more, the places that are being written no longer fit in the cache.
const MOST_BUCKETS: usize = 1024;
/// Skew has left a bucket this large, and it is sorted by comparing.
const CROWDED_ROWS: usize = 1 << 18;
/// So few rows are sorted by insertion.
const FEW_ROWS: usize = 24;
const PIECES: usize = 16;

/// Cuts a range of words into at most about so many equal buckets.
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

/// `entries` gives the words and numbers of the rows in a range that have a word.
/// None is above `greatest`. Rows with equal words stay in their order.
pub(super) fn sorted<Entries: Iterator<Item = (u64, u32)>>(
    count: usize,
    greatest: u64,
    entries: impl Fn(Range<usize>) -> Entries + Sync,
    workers: &Workers,
) -> Result<(Vec<u32>, Vec<u64>)> {
    let (workers, step) = (workers.for_rows(count), (count / PIECES).clamp(1 << 13, 1 << 20));
    let pieces: Vec<Range<usize>> =
        (0..count).step_by(step).map(|start| start..count.min(start + step)).collect();
    let buckets = Buckets::new(0, greatest, (count / BUCKET_ROWS).min(MOST_BUCKETS));
    let shares = workers.map(pieces.clone(), &|piece, _| {
        let mut sizes = vec![0; buckets.count];
        entries(piece).for_each(|(word, _)| sizes[buckets.of(word)] += 1);
        Ok(sizes)
    })?;
    let sizes: Vec<usize> =
        (0..buckets.count).map(|bucket| shares.iter().map(|sizes| sizes[bucket]).sum()).collect();
    let total = sizes.iter().sum();
    let (mut rows, mut words) = (vec![0; total], vec![0; total]);

    let (mut free, mut places) = (
        (&mut words[..], &mut rows[..]),
        Vec::from_iter(pieces.into_iter().map(|piece| (piece, vec![]))),
    );
    for bucket in 0..buckets.count {
        for ((_, places), sizes) in places.iter_mut().zip(&shares) {
            let (words, rows) = split_off(&mut free, sizes[bucket]);
            places.push((words.iter_mut(), rows.iter_mut()));
        }
    }
    workers.map(places, &|(piece, mut places), _| {
        entries(piece).for_each(|(word, row)| {
            let (words, rows) = &mut places[buckets.of(word)];
            if let Some((word_place, row_place)) = words.next().zip(rows.next()) {
                (*word_place, *row_place) = (word, row);
            }
        });
        Ok(())
    })?;
    let mut free = (&mut words[..], &mut rows[..]);
    let (crowded, others): (Vec<_>, Vec<_>) = sizes
        .into_iter()
        .map(|size| split_off(&mut free, size))
        .partition(|(words, _)| words.len() > CROWDED_ROWS);
    workers.map(others, &|(words, rows), _| {
        sort_in_cache(words, rows);
        Ok(())
    })?;
    for (words, rows) in crowded.into_iter().filter(|(words, _)| !words.is_sorted()) {
        let mut pairs: Vec<(u64, u32)> = words.iter().copied().zip(rows.iter().copied()).collect();
        workers.sort(&mut pairs)?;
        words.iter_mut().zip(rows).zip(pairs).for_each(|((word, row), pair)| (*word, *row) = pair);
    }
    Ok((rows, words))
}

type Places<'a> = (&'a mut [u64], &'a mut [u32]);

fn split_off<'a>((words, rows): &mut Places<'a>, len: usize) -> Places<'a> {
    (words.split_off_mut(..len).unwrap_or_default(), rows.split_off_mut(..len).unwrap_or_default())
}

fn sort_in_cache(words: &mut [u64], rows: &mut [u32]) {
    if words.is_sorted() {
        return;
    }
    if words.len() > FEW_ROWS {
        let (least, span) = extent(words);
        let buckets = Buckets::new(least, span, 2 * words.len());
        let (mut starts, mut start) = (vec![0u32; buckets.count], 0);
        words.iter().for_each(|&word| starts[buckets.of(word)] += 1);
        let is_crowded = starts.iter().fold(0, |most, &size| size.max(most)) as usize > FEW_ROWS;
        starts.iter_mut().for_each(|size| start += std::mem::replace(size, start));
        let unsorted = (words.to_vec(), rows.to_vec());
        for (word, row) in unsorted.0.into_iter().zip(unsorted.1) {
            let next = &mut starts[buckets.of(word)];
            (words[*next as usize], rows[*next as usize]) = (word, row);
            *next += 1;
        }
        let mut start = 0;
        for &end in starts.iter().take(if is_crowded { buckets.count } else { 0 }) {
            let own = std::mem::replace(&mut start, end as usize)..end as usize;
            if own.len() > FEW_ROWS {
                sort_in_cache(&mut words[own.clone()], &mut rows[own]);
            }
        }
    }
    for at in 1..words.len() {
        if words[at - 1] <= words[at] {
            continue;
        }
        let (word, row, mut place) = (words[at], rows[at], at);
        while place > 0 && words[place - 1] > word {
            (words[place], rows[place]) = (words[place - 1], rows[place - 1]);
            place -= 1;
        }
        (words[place], rows[place]) = (word, row);
    }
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
        for (count, spread) in [0, 1, 30, 9000, 300_000]
            .into_iter()
            .flat_map(|count| spreads.map(|spread| (count, spread)))
        {
            let mut all: Vec<(u64, u32)> =
                (0..count).map(|row| (spread(random.random()), row)).collect();
            let greatest = all.iter().max().map_or(0, |entry| entry.0);
            let (rows, words) =
                sorted(all.len(), greatest, |piece| all[piece].iter().copied(), &Workers::new(2))
                    .unwrap();
            all.sort_unstable();
            assert!(words.into_iter().zip(rows).eq(all));
        }
    }
}
