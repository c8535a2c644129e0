//! Finds a word's place among sorted words in about one memory access.

use super::search::vec_bytes;
use crate::native::{AHEAD, CACHED_BYTES, prefetch, vectorised};

/// Marks an entry that names a nested level instead of a position.
const NESTED: u32 = 1 << 31;
/// The words that [`SortedWords::rank`] compares after the directory has answered.
const SCAN: usize = 4;

/// Cuts a range of words into equal buckets.
#[derive(Clone, Copy, Default)]
struct Level {
    least: u64,
    shift: u32,
    first_entry: usize,
    /// The bucket of everything above the greatest word.
    last_bucket: u64,
}

impl Level {
    #[inline(always)]
    fn bucket(&self, word: u64) -> usize {
        (word.saturating_sub(self.least) >> self.shift).min(self.last_bucket) as usize
    }
}

/// A radix directory. A crowded bucket gets a directory of its own, so skewed
/// words cost one more access, not a search.
#[derive(Default)]
pub(super) struct Directory {
    root: Level,
    nested: Vec<Level>,
    entries: Vec<u32>,
}

impl Directory {
    /// `scan` is how many words the caller will compare one by one.
    pub fn new(sorted: &[u64], scan: usize) -> Self {
        let mut directory = Self::default();
        directory.root = directory.add_level(sorted, 0, scan);
        directory.entries.shrink_to_fit();
        directory
    }

    fn add_level(&mut self, sorted: &[u64], first_position: usize, scan: usize) -> Level {
        let least = sorted.first().copied().unwrap_or(0);
        let span = sorted.last().map_or(0, |greatest| greatest - least);
        let bucket_bits = sorted.len().max(2).next_power_of_two().ilog2();
        let shift = (u64::BITS - span.leading_zeros()).saturating_sub(bucket_bits);
        let last_bucket = (span >> shift) + 1;
        let first_entry = self.entries.len();
        let entries = first_entry..first_entry + last_bucket as usize + 1;
        self.entries.resize(entries.end, 0);
        let ends = &mut self.entries[entries.clone()];
        sorted
            .iter()
            .zip(1..)
            .for_each(|(word, end)| ends[((word - least) >> shift) as usize] = end);
        let mut start = 0;
        for entry in entries {
            let count = (self.entries[entry] as usize).saturating_sub(start);
            // Without a shift a bucket holds equal words only, and none is below another.
            self.entries[entry] = if count > scan && shift > 0 {
                let level =
                    self.add_level(&sorted[start..start + count], first_position + start, scan);
                self.nested.push(level);
                NESTED | (self.nested.len() - 1) as u32
            } else {
                (first_position + start) as u32
            };
            start += count;
        }
        Level { least, shift, first_entry, last_bucket }
    }

    /// A position before which every word is below `word`, and from which at most `scan` are.
    #[inline(always)]
    pub fn floor(&self, word: u64) -> usize {
        self.descend(self.entries[self.root.bucket(word)], word) as usize
    }

    /// [`Self::floor`] of many words, a level at a time, so that their cache misses overlap.
    pub fn floors(&self, words: &[u64]) -> Vec<u32> {
        let (root, entries) = (self.root, self.entries.as_slice());
        let mut floors = vec![0; words.len()];
        vectorised(
            #[inline(always)]
            || {
                floors
                    .iter_mut()
                    .zip(words)
                    .for_each(|(floor, &word)| *floor = root.bucket(word) as u32)
            },
        );
        change_by(&mut floors, words, entries, 0, |bucket, _| entries[bucket]);
        if !self.nested.is_empty() {
            for (floor, &word) in floors.iter_mut().zip(words) {
                *floor = self.descend(*floor, word);
            }
        }
        floors
    }

    #[inline(always)]
    fn descend(&self, mut entry: u32, word: u64) -> u32 {
        while entry & NESTED != 0 {
            let level = &self.nested[(entry & !NESTED) as usize];
            entry = self.entries[level.first_entry + level.bucket(word)];
        }
        entry
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.nested) + vec_bytes(&self.entries)
    }
}

/// Changes each place, given its word. That reads `table` from there to `reach` further.
#[inline(always)]
fn change_by<T>(
    places: &mut [u32],
    words: &[u64],
    table: &[T],
    reach: usize,
    change: impl Fn(usize, u64) -> u32,
) {
    let words = &words[..places.len()];
    let fetched =
        if size_of_val(table) > CACHED_BYTES { places.len().saturating_sub(AHEAD) } else { 0 };
    for at in 0..fetched {
        prefetch(table, places[at + AHEAD] as usize);
        if reach > 0 {
            prefetch(table, places[at + AHEAD] as usize + reach);
        }
        places[at] = change(places[at] as usize, words[at]);
    }
    for (place, &word) in places[fetched..].iter_mut().zip(&words[fetched..]) {
        *place = change(*place as usize, word);
    }
}

#[inline(always)]
fn rank_from(sorted: &[u64], floor: usize, word: u64) -> usize {
    floor + sorted[floor..][..SCAN].iter().filter(|&&known| known < word).count()
}

/// Sorted words with their directory.
pub(super) struct SortedWords {
    /// Followed by padding, so that a scan needs no end test.
    words: Vec<u64>,
    directory: Directory,
}

impl SortedWords {
    pub fn new(mut words: Vec<u64>) -> Self {
        let directory = Directory::new(&words, SCAN);
        words.reserve_exact(SCAN);
        words.extend([u64::MAX; SCAN]);
        Self { words, directory }
    }

    pub fn len(&self) -> usize {
        self.words.len() - SCAN
    }

    #[inline(always)]
    pub fn get(&self, position: usize) -> Option<u64> {
        self.words[..self.len()].get(position).copied()
    }

    /// How many words are below `word`.
    #[inline(always)]
    pub fn rank(&self, word: u64) -> usize {
        rank_from(&self.words, self.directory.floor(word), word)
    }

    /// [`Self::rank`] of many words.
    pub fn ranks(&self, words: &[u64]) -> Vec<u32> {
        let mut ranks = self.directory.floors(words);
        let known = self.words.as_slice();
        change_by(&mut ranks, words, known, SCAN - 1, |floor, word| {
            rank_from(known, floor, word) as u32
        });
        ranks
    }

    /// The same, for work that reads the words on both sides of a rank. It goes on while those
    /// of later ranks are fetched.
    #[inline(always)]
    pub fn map_ranks<T>(&self, words: &[u64], mut work: impl FnMut(usize, u32) -> T) -> Vec<T> {
        let (floors, known) = (self.directory.floors(words), self.words.as_slice());
        let each = floors.iter().zip(words).enumerate().map(|(nth, (&floor, &word))| {
            let later = floors.get(nth + AHEAD).map_or(0, |&later| later as usize);
            prefetch(known, later.wrapping_sub(1));
            prefetch(known, later + SCAN);
            work(nth, rank_from(known, floor as usize, word) as u32)
        });
        each.collect()
    }

    /// The positions of the words that equal `word`.
    pub fn equal_range(&self, word: u64) -> std::ops::Range<usize> {
        self.rank(word)..word.checked_add(1).map_or(self.len(), |next| self.rank(next))
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.words) + self.directory.bytes()
    }
}
