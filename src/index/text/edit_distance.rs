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
use std::slice::from_ref;

use datafusion::arrow::array::{Array, AsArray, StringViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use hashbrown::{DefaultHashBuilder, HashMap};
use rapidfuzz::distance::levenshtein::{Args, BatchComparator, distance_with_args};

use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex, MAX_ROWS};
use crate::index::refusal::refusal;
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::Role;
use crate::kernels::{
    GroupOffsets, KeyBatch, NO_GROUP, PIECE_ROWS, PerRole, Workers, strings, vec_bytes,
};
use crate::tuning::Threshold;

/// With more edits than this, a string is found by its length alone.
const MAX_SEGMENTED_EDITS: usize = 24;
/// The segment number under which all strings of one length are listed.
const WHOLE_LENGTH: usize = usize::MAX;
/// Up to this distance, it does not pay to build a `BatchComparator` for the probe string.
const FEW_EDITS: usize = 3;
/// About how many characters a cursor compares before it lets other work run.
const WORK_PER_FILL: Threshold = Threshold::new(1 << 18, 256);

/// The greatest distance that counts as a match: `edits` plus `share` times the length of the
/// longer string.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EditLimit {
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

    /// Estimates the peak memory, as bytes for each row and further bytes for all the text.
    pub(super) fn peak_bytes(self, text_bytes: usize) -> (usize, usize) {
        const PER_ENTRY: usize = 44;
        let for_text = Self { edits: 0, ..self }.for_any_match(text_bytes).min(text_bytes);
        (48 + PER_ENTRY * (self.edits.min(MAX_SEGMENTED_EDITS) + 2), PER_ENTRY * for_text)
    }
}

/// The character ranges of the segments of a string of this length.
fn segments(limit: EditLimit, length: usize) -> Vec<Range<usize>> {
    let count = limit.segments(length);
    (0..count).map(|nth| length * nth / count..length * (nth + 1) / count).collect()
}

#[inline(always)]
fn hash(hasher: &DefaultHashBuilder, group: u32, length: usize, nth: usize, part: &[u8]) -> u32 {
    let mut state = hasher.build_hasher();
    state.write(part);
    state.write_u64(u64::from(group) << 32 ^ (length as u64) << 8 ^ u64::from(nth as u8));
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

struct EditIndex {
    probe_key: usize,
    limit: EditLimit,
    texts: StringViewArray,
    groups: Vec<u32>,
    /// The distinct lengths, ascending, and their segments.
    lengths: Vec<(usize, Vec<Range<usize>>)>,
    hasher: DefaultHashBuilder,
    /// Maps a hash of (group, length, segment number, segment) to the number of a posting list.
    numbers: HashMap<u32, u32>,
    /// The range of `rows` that each posting list takes. The rows of a list ascend.
    lists: GroupOffsets,
    rows: Vec<u32>,
}

/// The index kind for two keys that must be within an edit distance.
#[derive(Debug)]
pub(crate) struct EditDistance {
    pub keys: PerRole<usize>,
    pub limit: EditLimit,
}

impl IndexKind for EditDistance {
    fn name(&self) -> &'static str {
        "edit_distance"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        vec![self.keys[role]]
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        let (per_row, for_text) = self.limit.peak_bytes(size.text_bytes);
        size.bytes(per_row) + for_text
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self { keys, limit } = *self;
        let (order, groups): (Vec<u32>, Vec<u32>) =
            (0..).zip(&source.groups).filter(|(_, group)| **group != NO_GROUP).unzip();
        let texts =
            take(&strings(&source.column(keys.build))?, &UInt32Array::from(order.clone()), None)?;
        let texts = texts.as_string_view().clone();
        let hasher = DefaultHashBuilder::default();
        let mut lengths = BTreeMap::new();
        let (mut hashes, mut owners, mut characters) = (vec![], vec![], Characters::default());
        for (row, (text, &group)) in texts.iter().zip(&groups).enumerate() {
            let Some(text) = text else { continue };
            workers.check_cancelled()?;
            characters.read(text);
            let length = characters.len();
            let places = lengths.entry(length).or_insert_with(|| segments(limit, length));
            let parts = places.iter().map(|place| characters.part(place.clone())).enumerate();
            for (nth, part) in parts.chain([(WHOLE_LENGTH, &[][..])]) {
                hashes.push(hash(&hasher, group, length, nth, part));
                owners.push(row as u32);
            }
        }
        if hashes.len() > MAX_ROWS {
            return Err(refusal("too many segments for one index"));
        }
        let (mut numbers, mut of_entries) = (HashMap::with_capacity(hashes.len()), hashes);
        for piece in of_entries.chunks_mut(PIECE_ROWS.get()) {
            workers.check_cancelled()?;
            for hash in piece {
                let next = numbers.len() as u32;
                *hash = *numbers.entry(*hash).or_insert(next);
            }
        }
        let mut rows = vec![];
        let lists = GroupOffsets::sort(&of_entries, numbers.len(), &mut rows);
        rows.iter_mut().for_each(|entry| *entry = owners[*entry as usize]);
        let index = EditIndex {
            probe_key: keys.probe,
            limit,
            texts,
            groups,
            lengths: lengths.into_iter().collect(),
            hasher,
            numbers,
            lists,
            rows,
        };
        Ok((Box::new(index), order))
    }
}

impl EditIndex {
    /// Calls `found` with ranges of `rows` that together hold every match of `text`.
    fn look_up(&self, text: &Characters, group: u32, mut found: impl FnMut(Range<u32>)) {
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
}

impl JoinIndex for EditIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(EditCursor {
            index: self,
            texts: strings(from_ref(&keys.columns[self.probe_key]))?,
            groups,
            next_row: 0,
            characters: Characters::default(),
            lists: BinaryHeap::new(),
        }))
    }

    fn name(&self) -> &'static str {
        "edit_distance"
    }

    fn bytes(&self) -> usize {
        let views = self.texts.views().inner().len();
        views
            + vec_bytes(&self.groups)
            + self.numbers.allocation_size()
            + self.lists.bytes()
            + vec_bytes(&self.rows)
    }
}

struct EditCursor<'a> {
    index: &'a EditIndex,
    texts: StringViewArray,
    groups: Vec<u32>,
    next_row: usize,
    /// The text of the row before `next_row`.
    characters: Characters,
    /// That row's posting lists as (next row, its entry, end), in a heap for a k-way merge.
    lists: BinaryHeap<Reverse<(u32, u32, u32)>>,
}

impl EditCursor<'_> {
    fn start_next_row(&mut self, demand: Demand) {
        let (row, index) = (self.next_row, self.index);
        self.next_row += 1;
        if self.groups[row] == NO_GROUP || self.texts.is_null(row) || !demand.wants(row) {
            return;
        }
        self.characters.read(self.texts.value(row));
        index.look_up(&self.characters, self.groups[row], |list| {
            if !list.is_empty() {
                self.lists.push(Reverse((index.rows[list.start as usize], list.start, list.end)));
            }
        });
    }

    /// The next build row of the merged lists. A row that is in several lists comes once.
    fn next_listed(&mut self) -> Option<usize> {
        let Reverse((row, ..)) = *self.lists.peek()?;
        while let Some(&Reverse((_, entry, end))) = self.lists.peek().filter(|list| list.0.0 == row)
        {
            self.lists.pop();
            if entry + 1 < end {
                self.lists.push(Reverse((self.index.rows[entry as usize + 1], entry + 1, end)));
            }
        }
        Some(row as usize)
    }
}

impl Cursor for EditCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        let index = self.index;
        let mut comparator = None;
        let mut work = 0;
        while !out.is_full() && work < WORK_PER_FILL.get() {
            work += self.characters.len() + 16;
            let Some(listed) = self.next_listed() else {
                if self.next_row == self.groups.len() {
                    return Ok(false);
                }
                self.start_next_row(demand);
                comparator = None;
                continue;
            };
            let (row, other) = (self.next_row - 1, index.texts.value(listed));
            let own = self.texts.value(row);
            let are_ascii = own.len() == self.characters.len() && other.is_ascii();
            let length = if are_ascii { other.len() } else { other.chars().count() };
            let longer = self.characters.len().max(length);
            let most = index.limit.for_longer(longer).min(longer);
            let within = &Args::default().score_cutoff(most);
            let distance = match most <= FEW_EDITS {
                // Equal hashes do not prove equal groups.
                _ if index.groups[listed] != self.groups[row] => None,
                true if are_ascii => distance_with_args(own.bytes(), other.bytes(), within),
                true => distance_with_args(own.chars(), other.chars(), within),
                false => comparator
                    .get_or_insert_with(|| BatchComparator::new(own.chars()))
                    .distance_with_args(other.chars(), within),
            };
            let found = distance.is_some();
            out.push_if(found, row, listed);
            if found && demand.first_only {
                self.lists.clear();
            }
        }
        Ok(true)
    }
}
