//! Finds which of many literals a text starts with, ends with or contains.
//!
//! Prefixes and suffixes are kept in hash tables, and a text takes one look-up for each distinct
//! length. Literals that may be anywhere go into an Aho-Corasick automaton, behind a Bloom
//! prefilter if all are long enough. Literals are added first, and `finish` must be called before
//! any search.

use std::ops::Range;

use datafusion::common::Result;
use hashbrown::HashMap;
use memchr::memmem;

use super::automaton::Automaton;
use super::bloom::{BloomPrefilter, bytes_at};
use crate::tuning::{Branch, ShortCut, Threshold};

/// Where in a text a literal must be.
#[derive(Clone, Copy)]
pub(crate) enum Anchor {
    Start,
    End,
    Anywhere,
}

/// The ids of the literals with one kind of anchor.
#[derive(Default)]
struct LiteralTable {
    ids: HashMap<Box<[u8]>, u32>,
    /// The distinct lengths of the literals, ascending.
    lengths: Vec<usize>,
}

/// Searching a text for one literal costs about as much as this many hits of the automaton, plus
/// one hit for every `SEARCHED_BYTES_PER_HIT` bytes of the text.
const HITS_PER_SEARCH: Threshold = Threshold::new(4, 1);
const SEARCHED_BYTES_PER_HIT: usize = 512;

/// A prefix of up to this many bytes is looked up as a number.
const PACKED_BYTES: usize = 11;

/// A short prefix, followed by a 1 that marks its length. With an id it takes 16 bytes, which helps
/// the table stay in the cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(Rust, packed(4))]
struct Packed(u64, u32);

/// The first `PACKED_BYTES` of a text as a number. It uses two overlapping loads, because a wide
/// load just after a copy of a few bytes would stall the processor.
#[inline(always)]
fn first_bytes(text: &[u8]) -> u128 {
    let text = &text[..text.len().min(PACKED_BYTES)];
    match (text.first_chunk(), text.last_chunk()) {
        (Some(first), Some(last)) => {
            let [first, last] = [first, last].map(|bytes| u128::from(u64::from_le_bytes(*bytes)));
            first | last << (8 * (text.len() - size_of::<u64>()))
        }
        _ => bytes_at(text, 0).into(),
    }
}

fn packed(first_bytes: u128, length: usize) -> Packed {
    let number = first_bytes & ((1 << (8 * length)) - 1) | 1 << (8 * length);
    Packed(number as u64, (number >> u64::BITS) as u32)
}

#[derive(Default)]
pub(crate) struct Literals {
    at_start: LiteralTable,
    /// The short prefixes, which `finish` moves here from `at_start`.
    short_starts: HashMap<Packed, u32>,
    at_end: LiteralTable,
    anywhere: LiteralTable,
    /// The automaton that `finish` builds from `anywhere`, and the id of each of its literals.
    automaton: Option<(Automaton, Vec<u32>)>,
    prefilter: Option<BloomPrefilter>,
    count: u32,
}

impl Literals {
    /// Returns the literal's id. Ids count up from zero.
    pub fn add(&mut self, place: Anchor, literal: Vec<u8>) -> u32 {
        let table = match place {
            Anchor::Anywhere if !literal.is_empty() => &mut self.anywhere,
            Anchor::End => &mut self.at_end,
            _ => &mut self.at_start,
        };
        if let Err(at) = table.lengths.binary_search(&literal.len()) {
            table.lengths.insert(at, literal.len());
        }
        *table.ids.entry(literal.into()).or_insert_with(|| {
            self.count += 1;
            self.count - 1
        })
    }

    pub fn finish(&mut self) -> Result<()> {
        let short = self.at_start.ids.extract_if(|literal, _| literal.len() <= PACKED_BYTES);
        self.short_starts =
            short.map(|(literal, id)| (packed(first_bytes(&literal), literal.len()), id)).collect();
        let anywhere = std::mem::take(&mut self.anywhere).ids;
        if anywhere.is_empty() {
            return Ok(());
        }
        self.prefilter = BloomPrefilter::new(anywhere.keys().map(AsRef::as_ref))
            .filter(|_| ShortCut::BloomPrefilter.is_taken());
        let (literals, ids) = anywhere.into_iter().unzip();
        self.automaton = Some((Automaton::new(literals)?, ids));
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    /// Calls `found` with the id of each literal that the text starts or ends with, once.
    #[inline]
    pub fn find_at_ends(&self, text: &[u8], mut found: impl FnMut(u32)) {
        let first = if self.short_starts.is_empty() { 0 } else { first_bytes(text) };
        for &length in self.at_start.lengths.iter().take_while(|&&length| length <= text.len()) {
            let id = if length <= PACKED_BYTES {
                self.short_starts.get(&packed(first, length))
            } else {
                self.at_start.ids.get(&text[..length])
            };
            id.inspect(|&&id| found(id));
        }
        for &length in self.at_end.lengths.iter().take_while(|&&length| length <= text.len()) {
            self.at_end.ids.get(&text[text.len() - length..]).inspect(|&&id| found(id));
        }
    }

    /// Calls `found` at least once with the id of each unanchored literal that the text contains.
    /// Returns the bytes that the automaton has read, for [`Self::count_searched`].
    pub fn find_anywhere(&self, text: &[u8], mut found: impl FnMut(u32)) -> usize {
        let Some((automaton, ids)) = &self.automaton else { return 0 };
        // In a repetitive text the automaton reports the same literals over and over. Once that has
        // cost as much as a search for each literal would, those searches take over.
        let mut hits_left =
            ids.len() * (HITS_PER_SEARCH.get() + text.len() / SEARCHED_BYTES_PER_HIT);
        let (mut is_complete, mut searched) = (true, 0);
        let mut search = |stretch: Range<usize>| {
            searched += stretch.len();
            is_complete = is_complete
                && (stretch.is_empty()
                    || automaton.find(&text[stretch], |nth| {
                        found(ids[nth]);
                        hits_left -= 1;
                        hits_left > 0
                    }));
        };
        match &self.prefilter {
            Some(prefilter) => prefilter.candidate_ranges(text, search),
            None => search(0..text.len()),
        }
        if !is_complete {
            Branch::RepetitiveText.count();
            let present = automaton.literals.iter().map(|literal| memmem::find(text, literal));
            present.zip(ids).filter(|(at, _)| at.is_some()).for_each(|(_, &id)| found(id));
        }
        searched
    }

    pub fn count_searched(&self, bytes: usize) {
        self.automaton.iter().for_each(|(automaton, _)| automaton.count_searched(bytes));
    }

    pub fn bytes(&self) -> usize {
        let of_table = |table: &LiteralTable| {
            table.ids.allocation_size()
                + table.ids.keys().map(|literal| literal.len()).sum::<usize>()
        };
        let of_automaton =
            self.automaton.iter().map(|(automaton, ids)| automaton.bytes() + 4 * ids.len());
        of_table(&self.at_start)
            + self.short_starts.allocation_size()
            + of_table(&self.at_end)
            + of_automaton.sum::<usize>()
            + self.prefilter.as_ref().map_or(0, BloomPrefilter::bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_starts_with_its_beginnings_of_every_length_and_no_others() {
        let (text, mut literals) = (b"ab\0defg\0ijk\x01mnopq", Literals::default());
        for length in 0..=text.len() {
            literals.add(Anchor::Start, text[..length].to_vec());
        }
        for length in 0..text.len() {
            literals.add(Anchor::Start, [&text[..length], b"?"].concat());
        }
        literals.finish().unwrap();
        for length in 0..=text.len() {
            let mut found = vec![];
            literals.find_at_ends(&text[..length], |id| found.push(id));
            assert_eq!(found, Vec::from_iter(0..=length as u32));
        }
    }
}
