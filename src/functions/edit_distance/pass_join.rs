//! Finds the build strings within a Levenshtein distance of each probe string, by PassJoin.
//!
//! If a string is cut into `k + 1` segments, `k` edits leave at least one segment intact and close
//! to its old offset. So the segments go into an inverted index, a probe string looks up its own
//! substrings near those offsets, and the rows found are verified by computing their distance.
//!
//! ```text
//! k = 1    the build string "kitten" is indexed under "kit" and "ten"
//!          the probe string "mitten" looks up "mit" and "ten", and finds it
//! ```
//!
//! Every string is also listed under its length alone, which serves those that are too short to
//! cut. Lengths and distances count characters, not bytes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use datafusion::arrow::array::{AsArray, StringViewArray};
use datafusion::common::Result;
use hashbrown::{DefaultHashBuilder, HashMap};
use rapidfuzz::distance::levenshtein::{Args, BatchComparator, distance_with_args};

use crate::kernels::{GroupOffsets, PIECE_ROWS, vec_bytes};
use crate::support::{BuildRows, BuildSize, Cursor, Group, Index, IndexBuilder, ProbeRows};

/// With more edits than this, a string is found by its length alone.
const MAX_SEGMENTED_EDITS: usize = 24;
/// The segment number under which all strings of one length are listed.
const WHOLE_LENGTH: usize = usize::MAX;
/// Up to this distance, it does not pay to build a `BatchComparator` for the probe string.
const FEW_EDITS: usize = 3;

/// The greatest distance that counts as a match: `edits` plus `share` times the length of the
/// longer string.
#[derive(Clone, Copy, Debug)]
pub(super) struct EditLimit {
    pub edits: usize,
    /// A fraction below one.
    pub share: f64,
}

impl EditLimit {
    /// The limit for a pair whose longer string has this length.
    pub fn for_longer(self, length: usize) -> usize {
        self.edits + (self.share * length as f64) as usize
    }

    /// The most edits between a string of this length and any that it matches.
    fn for_any_match(self, length: usize) -> usize {
        ((self.edits as f64 + self.share * length as f64) / (1.0 - self.share) + 1e-6) as usize
    }

    /// How many segments a string of this length is cut into, or zero if it is not cut.
    fn segments(self, length: usize) -> usize {
        let edits = self.for_any_match(length);
        if edits < length && edits <= MAX_SEGMENTED_EDITS { edits + 1 } else { 0 }
    }
}

/// The character ranges of the segments of a string of this length.
fn segments(limit: EditLimit, length: usize) -> Vec<Range<usize>> {
    let count = limit.segments(length);
    (0..count).map(|nth| length * nth / count..length * (nth + 1) / count).collect()
}

#[inline(always)]
fn hash(hasher: &DefaultHashBuilder, group: Group, length: usize, nth: usize, part: &[u8]) -> u32 {
    let mut state = hasher.build_hasher();
    state.write(part);
    state.write_u64((group.number() as u64) << 32 ^ (length as u64) << 8 ^ u64::from(nth as u8));
    state.finish() as u32
}

/// A text that can be sliced by character offsets.
#[derive(Default)]
struct Characters {
    bytes: Vec<u8>,
    /// The byte offset of each character, and of the end. Empty for ASCII text.
    starts: Vec<usize>,
}

impl Characters {
    fn read(&mut self, text: &str) {
        text.as_bytes().clone_into(&mut self.bytes);
        self.starts.clear();
        if !text.is_ascii() {
            self.starts.extend(text.char_indices().map(|(at, _)| at).chain([text.len()]));
        }
    }

    fn len(&self) -> usize {
        self.starts.len().checked_sub(1).unwrap_or(self.bytes.len())
    }

    #[inline(always)]
    fn part(&self, part: Range<usize>) -> &[u8] {
        let byte = |at: usize| self.starts.get(at).copied().unwrap_or(at);
        &self.bytes[byte(part.start)..byte(part.end)]
    }
}

pub(super) struct PassJoin {
    limit: EditLimit,
    pub texts: StringViewArray,
    /// The distinct lengths, ascending, and their segments.
    lengths: Vec<(usize, Vec<Range<usize>>)>,
    hasher: DefaultHashBuilder,
    /// Maps a hash of (group, length, segment number, segment) to the number of a posting list.
    numbers: HashMap<u32, u32>,
    /// The range of `rows` that each posting list takes. The rows of a list ascend.
    lists: GroupOffsets,
    rows: Vec<u32>,
}

impl IndexBuilder for EditLimit {
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        const PER_ENTRY: usize = 44;
        let for_text = Self { edits: 0, ..*self }.for_any_match(size.value_bytes);
        let entries = size.rows * (self.edits.min(MAX_SEGMENTED_EDITS) + 2);
        48 * size.rows + PER_ENTRY * (entries + for_text.min(size.value_bytes))
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        Ok(PassJoin::build(*self, rows)?.map(|index| Box::new(index) as _))
    }
}

/// The state of a search, which is reused for each probe string.
#[derive(Default)]
pub(super) struct Scratch {
    characters: Characters,
    /// The posting lists as (next row, its entry, end), in a heap for a k-way merge.
    lists: BinaryHeap<Reverse<(u32, u32, u32)>>,
}

impl PassJoin {
    /// `None` if there are too many segments to number.
    pub fn build(limit: EditLimit, source: &BuildRows) -> Result<Option<Self>> {
        let (texts, hasher) = (source.keys()[0].as_string_view().clone(), Default::default());
        let mut lengths = BTreeMap::new();
        let (mut hashes, mut owners, mut characters) = (vec![], vec![], Characters::default());
        for &group in source.groups() {
            for row in group.rows() {
                source.check_cancelled()?;
                characters.read(texts.value(row));
                let length = characters.len();
                let places = lengths.entry(length).or_insert_with(|| segments(limit, length));
                let parts = places.iter().map(|place| characters.part(place.clone())).enumerate();
                for (nth, part) in parts.chain([(WHOLE_LENGTH, &[][..])]) {
                    hashes.push(hash(&hasher, group, length, nth, part));
                    owners.push(row as u32);
                }
            }
        }
        if hashes.len() > i32::MAX as usize {
            return Ok(None);
        }
        let (mut numbers, mut of_entries) = (HashMap::with_capacity(hashes.len()), hashes);
        for piece in of_entries.chunks_mut(PIECE_ROWS.get()) {
            source.check_cancelled()?;
            for hash in piece {
                let next = numbers.len() as u32;
                *hash = *numbers.entry(*hash).or_insert(next);
            }
        }
        let mut rows = vec![];
        let lists = GroupOffsets::sort(&of_entries, numbers.len(), &mut rows);
        rows.iter_mut().for_each(|entry| *entry = owners[*entry as usize]);
        let lengths = lengths.into_iter().collect();
        Ok(Some(Self { limit, texts, lengths, hasher, numbers, lists, rows }))
    }

    /// Calls `found` with ranges of `rows` that together hold every match of `text`.
    fn look_up(&self, text: &Characters, group: Group, mut found: impl FnMut(Range<u32>)) {
        let reach = self.limit.for_any_match(text.len());
        let first =
            self.lengths.partition_point(|(length, _)| length.saturating_add(reach) < text.len());
        let near = self.lengths[first..]
            .iter()
            .take_while(|(length, _)| *length <= text.len().saturating_add(reach));
        for &(length, ref places) in near {
            if length.abs_diff(text.len()) > self.limit.for_longer(length.max(text.len())) {
                continue;
            }
            let listed = |nth: usize, part: &[u8]| {
                let number = self.numbers.get(&hash(&self.hasher, group, length, nth, part));
                number.map_or(0..0, |&number| self.lists.range(number))
            };
            let whole_length = listed(WHOLE_LENGTH, &[]);
            let segments = places.len();
            if segments == 0 || whole_length.len() <= segments {
                found(whole_length);
                continue;
            }
            let growth = text.len() as isize - length as isize;
            for (nth, place) in places.iter().enumerate() {
                // In a match, some intact segment has at most `before` edits before it and `after`
                // edits after it, which limits its shift (PassJoin's multi-match-aware selection).
                let (before, after) = (nth as isize, (segments - 1 - nth) as isize);
                for shift in (-before).max(growth - after)..before.min(growth + after) + 1 {
                    if let Some(start) = place.start.checked_add_signed(shift)
                        && start + place.len() <= text.len()
                    {
                        found(listed(nth, text.part(start..start + place.len())));
                    }
                }
            }
        }
    }

    /// Calls `found` with each row of the group that matches `own`, until it returns false.
    pub fn find(
        &self,
        own: &str,
        group: Group,
        Scratch { characters, lists }: &mut Scratch,
        mut found: impl FnMut(usize) -> bool,
    ) {
        characters.read(own);
        lists.clear();
        self.look_up(characters, group, |list| {
            if !list.is_empty() {
                lists.push(Reverse((self.rows[list.start as usize], list.start, list.end)));
            }
        });
        let (mut comparator, mut previous) = (None, None);
        while let Some(Reverse((row, entry, end))) = lists.pop() {
            if entry + 1 < end {
                lists.push(Reverse((self.rows[entry as usize + 1], entry + 1, end)));
            }
            // A row may be in several lists, and equal hashes do not prove equal groups.
            if previous.replace(row) == Some(row) || !group.rows().contains(&(row as usize)) {
                continue;
            }
            let other = self.texts.value(row as usize);
            let are_ascii = own.len() == characters.len() && other.is_ascii();
            let length = if are_ascii { other.len() } else { other.chars().count() };
            let longer = characters.len().max(length);
            let most = self.limit.for_longer(longer).min(longer);
            let within = &Args::default().score_cutoff(most);
            let distance = match most <= FEW_EDITS {
                true if are_ascii => distance_with_args(own.bytes(), other.bytes(), within),
                true => distance_with_args(own.chars(), other.chars(), within),
                false => comparator
                    .get_or_insert_with(|| BatchComparator::new(own.chars()))
                    .distance_with_args(other.chars(), within),
            };
            if distance.is_some() && !found(row as usize) {
                break;
            }
        }
    }
}

impl Index for PassJoin {
    fn bytes(&self) -> usize {
        let views = self.texts.views().inner().len();
        views + self.numbers.allocation_size() + self.lists.bytes() + vec_bytes(&self.rows)
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let (texts, mut scratch) = (rows.keys()[0].as_string_view().clone(), Scratch::default());
        Ok(rows.for_each(move |row, group, out| {
            self.find(texts.value(row), group, &mut scratch, |found| {
                out.push(row, found);
                out.wants(row)
            });
            Ok(())
        }))
    }
}
