//! Trigram similarity as PostgreSQL's pg_trgm defines it: the Jaccard index of two sets of trigrams.
//!
//! Text is put in lower case and split at anything but letters and digits. Each word gets two spaces
//! before it and one after, so `Cat` has the trigrams `"  c"`, `" ca"`, `"cat"` and `"at "`.

use std::ops::Range;

use datafusion::common::Result;

use super::prefix_filter::{ByScore, IMPOSSIBLE, PrefixFilter, Scratch};
use super::tokens::{ProbeSet, Sets, Token, Tokens};
use crate::functions::scores::Best;
use crate::kernels::Workers;

const REMEMBERED_SIZES: usize = 32;
const CHAR_BITS: u32 = 21;
const SPACE: u64 = ' ' as u64;
const TWO_SPACES: u64 = SPACE << CHAR_BITS | SPACE;
/// A score is rounded to 32 bits, so the true quotient may be lower by less than this share.
const ROUNDING: f64 = 1e-6;

/// Calls `each` with every trigram, as its three code points in one word.
#[inline(always)]
fn for_each(text: &str, mut each: impl FnMut(u64)) {
    let mut last_two = TWO_SPACES;
    for character in text.chars().chain([' ']) {
        let code = match character {
            'a'..='z' | '0'..='9' => character as u64,
            _ if character.is_alphanumeric() => {
                character.to_lowercase().next().map_or(SPACE, u64::from)
            }
            _ if last_two == TWO_SPACES => continue,
            _ => SPACE,
        };
        let trigram = last_two << CHAR_BITS | code;
        each(trigram);
        last_two = if code == SPACE { TWO_SPACES } else { trigram & ((1 << (2 * CHAR_BITS)) - 1) };
    }
}

/// Replaces `set` by the text's distinct trigrams, sorted.
pub(crate) fn collect(text: &str, set: &mut Vec<u64>) {
    set.clear();
    for_each(text, |trigram| set.push(trigram));
    set.sort_unstable();
    set.dedup();
}

pub(crate) fn similarity(one: &[u64], other: &[u64]) -> f32 {
    let shared = one.iter().filter(|trigram| other.binary_search(trigram).is_ok()).count();
    jaccard(shared, one.len() + other.len())
}

#[inline(always)]
fn jaccard(shared: usize, both: usize) -> f32 {
    shared as f32 / (both - shared).max(1) as f32
}

struct Trigrams<Text>(Text);

impl<'t, Text: Fn(usize) -> &'t str + Sync> Tokens for Trigrams<Text> {
    #[inline(always)]
    fn for_each<'a>(&'a self, row: usize, mut each: impl FnMut(Token<'a>)) {
        for_each(self.0(row), |trigram| each(Token::Short(trigram)));
    }
}

pub(crate) struct TrigramIndex(PrefixFilter);

/// A group, the size of a probe set, and the least score.
type Search = (usize, usize, f64);

/// Space that one search after another uses.
pub(crate) struct Probe {
    set: ProbeSet,
    needs: Vec<u32>,
    /// The first needs of earlier searches, by the size of their sets.
    remembered: [(Option<Search>, Vec<u32>); REMEMBERED_SIZES],
    scratch: Scratch,
}

impl TrigramIndex {
    /// Text has about one trigram for each byte. It takes a rank, and at most one posting.
    pub fn peak_bytes(rows: usize, text_bytes: usize) -> usize {
        rows * 80 + text_bytes * 24
    }

    /// No search may ask for less than `least`.
    pub fn build<'a>(
        text: impl Fn(usize) -> &'a str + Sync,
        groups: &[Range<usize>],
        least: f64,
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let sets = Sets::new(&Trigrams(text), groups.last().map_or(0, |last| last.end), workers)?;
        let least_overlap = |size| (f64::from(size) * least * (1.0 - ROUNDING)).ceil() as u32;
        Ok(PrefixFilter::build(sets, |_| 0, groups, least_overlap, workers)?.map(Self))
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }

    pub fn probe(&self) -> Probe {
        Probe {
            set: ProbeSet::default(),
            needs: vec![],
            remembered: Default::default(),
            scratch: self.0.scratch(),
        }
    }

    /// Offers `best` every row of the group that it may want, with its score.
    pub fn search(&self, text: &str, group: usize, probe: &mut Probe, best: &mut Best) {
        let Probe { set, needs, remembered, scratch } = probe;
        self.0.sets.look_up(&Trigrams(|_| text), 0, set);
        let (runs, least) = (self.0.runs(group), best.least());
        let score = |run: usize, overlap: u32| {
            f64::from(jaccard(overlap as usize, set.size + runs[run].size as usize))
        };
        let (known_for, known) = &mut remembered[set.size % REMEMBERED_SIZES];
        if known_for.replace((group, set.size, least)) != Some((group, set.size, least)) {
            let share = least.clamp(0.0, 1.0) * (1.0 - ROUNDING);
            known.clear();
            known.extend(runs.iter().enumerate().map(|(nth, run)| {
                let too_low = (set.size as f64 + f64::from(run.size)) * share / (1.0 + share);
                let mut overlaps = too_low as u32..=run.size.min(set.size as u32);
                overlaps.find(|&overlap| score(nth, overlap) >= least).unwrap_or(IMPOSSIBLE)
            }));
        }
        needs.clone_from(known);
        let mut judge = ByScore { runs, probe: set, needs, best, score, updated_for: least };
        self.0.search(set, group, scratch, &mut judge);
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::measures::tests::text;
    use super::*;
    use crate::functions::scores::oracle::{assert_complete, request};

    fn score(one: &str, other: &str) -> f32 {
        let (mut first, mut second) = (vec![], vec![]);
        collect(one, &mut first);
        collect(other, &mut second);
        similarity(&first, &second)
    }

    #[test]
    fn scores_are_those_of_pg_trgm() {
        assert_eq!(score("word", "two words"), 4.0 / 11.0);
        assert_eq!(score("Foo|BAR  Ж", "ж bar, foo"), 1.0);
        assert_eq!(score("", "?!"), 0.0);
    }

    #[test]
    fn the_index_drops_no_match_at_a_rounded_threshold() {
        let random = &mut StdRng::seed_from_u64(4);
        let (texts, groups) = (Vec::from_iter((0..300).map(|_| text(random))), [0..290, 290..300]);
        for _ in 0..120 {
            let own = text(random);
            let scores = Vec::from_iter(texts[..290].iter().map(|other| score(&own, other).into()));
            let (mut best, mut found) = (request(random, &scores), vec![]);
            let least = best.least();
            let index = TrigramIndex::build(|row| &texts[row], &groups, least, &Workers::new(1));
            let index = index.unwrap().unwrap();
            // The first search leaves its needs behind.
            let (mut probe, mut earlier) = (index.probe(), Best::new(best.top_k(), &[]));
            earlier.start(least);
            index.search(texts.choose(random).unwrap(), 0, &mut probe, &mut earlier);
            index.search(&own, 0, &mut probe, &mut best);
            best.drain(|row| found.push(row));
            assert_complete(&found, &scores, least, best.top_k());
            assert!(found.iter().all(|&row| scores[row] >= least));
        }
    }
}
