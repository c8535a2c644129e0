//! Finds the strings within an edit distance, counted in characters.
//!
//! Cut a string into `k + 1` segments, and `k` edits leave one of them whole,
//! near where it was. So the segments are indexed, a probe looks up its own
//! substrings at those places, and the rows found are measured.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::ops::Range;
use std::slice::from_ref;

use datafusion::arrow::array::{Array, AsArray, StringViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use hashbrown::DefaultHashBuilder;
use rapidfuzz::distance::levenshtein::{Args, BatchComparator};

use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::directory::SortedWords;
use crate::index::keys::strings;
use crate::index::role::PerRole;
use crate::index::search::{Built, KeyBatch, NO_GROUP, Search, Source, vec_bytes};
use crate::workers::Workers;

/// With more edits than this, a string is found by its length alone.
const MAX_SEGMENTED_EDITS: usize = 24;
/// The segment number under which all strings of one length are listed.
const WHOLE_LENGTH: usize = usize::MAX;
/// Characters that a cursor compares before it lets other work run.
const WORK_PER_FILL: usize = 1 << 18;

/// The greatest distance that counts as a match: some edits, and a share of the longer string's length.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EditLimit {
    pub edits: usize,
    /// Below one.
    pub share: f64,
}

impl EditLimit {
    pub fn for_longer(self, length: usize) -> usize {
        self.edits + (self.share * length as f64) as usize
    }

    /// The most edits between a string of this length and any that it matches.
    fn for_any_partner(self, length: usize) -> usize {
        ((self.edits as f64 + self.share * length as f64) / (1.0 - self.share) + 1e-6) as usize
    }

    /// How many segments a string of this length is cut into; perhaps none.
    fn segments(self, length: usize) -> usize {
        let edits = self.for_any_partner(length);
        if edits < length && edits <= MAX_SEGMENTED_EDITS { edits + 1 } else { 0 }
    }

    /// Bytes for each row, and for all the text.
    pub(crate) fn peak_bytes(self, text_bytes: usize) -> (usize, usize) {
        const PER_ENTRY: usize = 44;
        let for_text = Self { edits: 0, ..self }.for_any_partner(text_bytes).min(text_bytes);
        (48 + PER_ENTRY * (self.edits.min(MAX_SEGMENTED_EDITS) + 2), PER_ENTRY * for_text)
    }
}

fn segment(length: usize, segments: usize, nth: usize) -> Range<usize> {
    length * nth / segments..length * (nth + 1) / segments
}

struct EditIndex {
    probe_key: usize,
    limit: EditLimit,
    texts: StringViewArray,
    groups: Vec<u32>,
    /// The distinct lengths, ascending.
    lengths: Vec<usize>,
    hasher: DefaultHashBuilder,
    /// Hashes of (group, length, segment number, segment), and the row of each.
    hashes: SortedWords,
    rows: Vec<u32>,
}

pub(crate) fn build(
    keys: PerRole<usize>,
    limit: EditLimit,
    source: Source,
    workers: &Workers,
) -> Result<Built> {
    let (order, groups): (Vec<u32>, Vec<u32>) =
        (0..).zip(&source.groups).filter(|(_, group)| **group != NO_GROUP).unzip();
    let texts =
        take(&strings(&source.column(keys.broadcast))?, &UInt32Array::from(order.clone()), None)?;
    let texts = texts.as_string_view().clone();
    let hasher = DefaultHashBuilder::default();
    let mut lengths = std::collections::BTreeSet::new();
    let mut entries: Vec<(u64, u32)> = vec![];
    let mut characters: Vec<char> = vec![];
    for (row, (text, &group)) in texts.iter().zip(&groups).enumerate() {
        let Some(text) = text else { continue };
        workers.check_cancelled()?;
        characters.clear();
        characters.extend(text.chars());
        let length = characters.len();
        lengths.insert(length);
        let mut add = |nth: usize, part: &[char]| {
            entries.push((hasher.hash_one((group, length, nth, part)), row as u32));
        };
        add(WHOLE_LENGTH, &[]);
        let segments = limit.segments(length);
        (0..segments).for_each(|nth| add(nth, &characters[segment(length, segments, nth)]));
    }
    workers.sort(&mut entries)?;
    let (hashes, rows) = entries.into_iter().unzip();
    let index = EditIndex {
        probe_key: keys.probe,
        limit,
        texts,
        groups,
        lengths: lengths.into_iter().collect(),
        hasher,
        hashes: SortedWords::new(hashes, workers)?,
        rows,
    };
    Ok((Box::new(index), order))
}

impl EditIndex {
    /// Calls `found` with ranges of `rows` that together hold every match of `text`.
    fn look_up(&self, text: &[char], group: u32, mut found: impl FnMut(Range<usize>)) {
        let reach = self.limit.for_any_partner(text.len());
        let first =
            self.lengths.partition_point(|&length| length.saturating_add(reach) < text.len());
        let near = self.lengths[first..]
            .iter()
            .take_while(|&&length| length <= text.len().saturating_add(reach));
        for &length in near {
            if length.abs_diff(text.len()) > self.limit.for_longer(length.max(text.len())) {
                continue;
            }
            let listed = |nth: usize, part: &[char]| {
                self.hashes.equal_range(self.hasher.hash_one((group, length, nth, part)))
            };
            let whole_length = listed(WHOLE_LENGTH, &[]);
            let segments = self.limit.segments(length);
            if segments == 0 || whole_length.len() <= segments {
                found(whole_length);
                continue;
            }
            let growth = text.len() as isize - length as isize;
            for nth in 0..segments {
                // Some whole segment has at most `before` edits before it and `after` after it.
                let (before, after) = (nth as isize, (segments - 1 - nth) as isize);
                let place = segment(length, segments, nth);
                for shift in (-before).max(growth - after)..=before.min(growth + after) {
                    let start = place.start.checked_add_signed(shift);
                    if let Some(part) = start.and_then(|start| text.get(start..start + place.len()))
                    {
                        found(listed(nth, part));
                    }
                }
            }
        }
    }
}

impl Search for EditIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(EditCursor {
            index: self,
            texts: strings(from_ref(&keys.columns[self.probe_key]))?,
            groups,
            next_row: 0,
            characters: vec![],
            lists: BinaryHeap::new(),
        }))
    }

    fn kind(&self) -> &'static str {
        "edit_distance"
    }

    fn bytes(&self) -> usize {
        let views = self.texts.views().inner().len();
        views + vec_bytes(&self.groups) + self.hashes.bytes() + vec_bytes(&self.rows)
    }
}

struct EditCursor<'a> {
    index: &'a EditIndex,
    texts: StringViewArray,
    groups: Vec<u32>,
    next_row: usize,
    /// The text of the row before `next_row`.
    characters: Vec<char>,
    /// Its lists of rows as (next row, next entry, end), merged so that a row comes once.
    lists: BinaryHeap<Reverse<(u32, usize, usize)>>,
}

impl EditCursor<'_> {
    fn start_next_row(&mut self, demand: Demand) {
        let (row, index) = (self.next_row, self.index);
        self.next_row += 1;
        if self.groups[row] == NO_GROUP || self.texts.is_null(row) || !demand.wants(row) {
            return;
        }
        self.characters.clear();
        self.characters.extend(self.texts.value(row).chars());
        index.look_up(&self.characters, self.groups[row], |list| {
            if !list.is_empty() {
                self.lists.push(Reverse((index.rows[list.start], list.start, list.end)));
            }
        });
    }

    fn next_listed(&mut self) -> Option<usize> {
        let Reverse((row, ..)) = *self.lists.peek()?;
        while let Some(&Reverse((_, entry, end))) = self.lists.peek().filter(|list| list.0.0 == row)
        {
            self.lists.pop();
            if entry + 1 < end {
                self.lists.push(Reverse((self.index.rows[entry + 1], entry + 1, end)));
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
        while !out.is_full() && work < WORK_PER_FILL {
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
            let longer = self.characters.len().max(other.chars().count());
            let within = Args::default().score_cutoff(index.limit.for_longer(longer).min(longer));
            let comparator = comparator
                .get_or_insert_with(|| BatchComparator::new(self.characters.iter().copied()));
            // Equal hashes do not prove equal groups.
            let found = index.groups[listed] == self.groups[row]
                && comparator.distance_with_args(other.chars(), &within).is_some();
            out.push_if(found, row, listed);
            if found && demand.first_only {
                self.lists.clear();
            }
        }
        Ok(true)
    }
}
