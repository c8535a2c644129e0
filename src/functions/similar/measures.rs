//! Measures of how alike two strings are, by their characters: Jaro and Jaro-Winkler, the
//! Damerau-Levenshtein distance, and RapidFuzz's ratios.
//!
//! Strings of up to 64 characters are compared bit-parallel, with Hyyrö's algorithm for the longest
//! common subsequence. Longer ones go to the `rapidfuzz` crate. The functions and the index both
//! score through [`Measure::score`], so they agree to the last bit.

use std::borrow::Cow;
use std::collections::BTreeSet;

use rapidfuzz::distance::{damerau_levenshtein, jaro, lcs_seq};

const WORD: usize = u64::BITS as usize;
/// Winkler's bonus: a tenth of what is missing for each of up to four equal first characters, once
/// the Jaro similarity is above 0.7.
const PREFIX_WEIGHT: f64 = 0.1;
const MAX_PREFIX: usize = 4;
const BONUS_ABOVE: f64 = 0.7;
/// Rounding can keep a Jaro score from growing with its parts, by far less than this.
const JARO_SLACK: f64 = 1e-12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Jaro,
    JaroWinkler,
    Damerau,
    Ratio,
    TokenSortRatio,
}

impl Measure {
    /// The text whose characters are compared.
    pub fn prepared(self, text: &str) -> Cow<'_, str> {
        if self != Self::TokenSortRatio || !text.contains(is_space) {
            return text.into();
        }
        let mut words = Vec::from_iter(words(text));
        words.sort_unstable();
        words.join(" ").into()
    }

    /// The score of two prepared texts. A distance is negated.
    #[inline]
    pub fn score(self, pattern: &Pattern, text: &[char]) -> f64 {
        match self {
            Self::Jaro => pattern.jaro(text),
            Self::JaroWinkler => {
                let pairs = pattern.chars.iter().zip(text).take(MAX_PREFIX);
                winkler(pattern.jaro(text), pairs.take_while(|(one, other)| one == other).count())
            }
            Self::Damerau => {
                -(damerau_levenshtein::distance(each(&pattern.chars), each(text)) as f64)
            }
            Self::Ratio | Self::TokenSortRatio => {
                ratio(pattern.common_subsequence(text), pattern.chars.len() + text.len())
            }
        }
    }

    /// The greatest score of texts of these lengths that have at most `common` characters in common.
    /// It never falls as `common` grows.
    #[inline]
    pub fn bound(self, [one, other]: [usize; 2], common: usize, starts_alike: bool) -> f64 {
        match self {
            Self::Jaro | Self::JaroWinkler if common == 0 => 0.0,
            Self::JaroWinkler if starts_alike => {
                winkler(jaro_of([one, other], common, 0) + JARO_SLACK, MAX_PREFIX) + JARO_SLACK
            }
            Self::Jaro | Self::JaroWinkler => jaro_of([one, other], common, 0) + JARO_SLACK,
            // An edit takes at most one character from a common subsequence.
            Self::Damerau => -((one.max(other) - common) as f64),
            Self::Ratio | Self::TokenSortRatio => ratio(common, one + other),
        }
    }
}

fn each(chars: &[char]) -> impl DoubleEndedIterator<Item = char> + Clone {
    chars.iter().copied()
}

/// Python also splits at the four information separators.
fn is_space(character: char) -> bool {
    character.is_whitespace() || ('\x1c'..='\x1f').contains(&character)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|word| !word.is_empty())
}

#[inline]
fn jaro_of([one, other]: [usize; 2], matches: usize, transpositions: usize) -> f64 {
    let (in_order, matches) = ((matches - transpositions) as f64, matches as f64);
    (matches / one as f64 + matches / other as f64 + in_order / matches) / 3.0
}

#[inline]
fn winkler(jaro: f64, prefix: usize) -> f64 {
    if jaro > BONUS_ABOVE { jaro + prefix as f64 * PREFIX_WEIGHT * (1.0 - jaro) } else { jaro }
}

/// The operations come in RapidFuzz's order, so that they round alike.
#[inline]
fn ratio(common: usize, both: usize) -> f64 {
    (1.0 - (both - 2 * common) as f64 / both.max(1) as f64) * 100.0
}

/// The best ratio among the words that both texts have, and those followed by each text's others.
pub(crate) fn token_set_ratio(one: &str, other: &str) -> f64 {
    let [one, other] = [one, other].map(|text| BTreeSet::from_iter(words(text)));
    if one.is_empty() || other.is_empty() {
        return 0.0;
    }
    if one.is_subset(&other) || other.is_subset(&one) {
        return 100.0;
    }
    let joined = |words: Vec<&str>| Vec::from_iter(words.join(" ").chars());
    let shared = joined(one.intersection(&other).copied().collect()).len();
    let [first, second] =
        [one.difference(&other), other.difference(&one)].map(|own| joined(own.copied().collect()));
    let score = |distance: usize, both: usize| 100.0 - 100.0 * distance as f64 / both as f64;
    let (space, own) = (usize::from(shared > 0), first.len() + second.len());
    let distance = own - 2 * lcs_seq::similarity(each(&first), each(&second));
    let shorter = space + first.len().min(second.len());
    score(distance, own + 2 * (shared + space)).max(score(shorter, shorter + 2 * shared))
}

/// A text, with a bit mask of the places of each of its characters.
pub(crate) struct Pattern {
    chars: Vec<char>,
    latin: [u64; 256],
    /// A hash table with linear probing for the other characters. It is at most half full.
    others: [(char, u64); 2 * WORD],
}

impl Default for Pattern {
    fn default() -> Self {
        Self { chars: vec![], latin: [0; 256], others: [('\0', 0); 2 * WORD] }
    }
}

impl Pattern {
    pub fn set(&mut self, text: &str) {
        let mut has_others = false;
        for &old in self.chars.iter().take(WORD) {
            match self.latin.get_mut(old as usize) {
                Some(places) => *places = 0,
                None => has_others = true,
            }
        }
        if has_others {
            self.others.fill(('\0', 0));
        }
        self.chars.clear();
        self.chars.extend(text.chars());
        for (place, &character) in self.chars.iter().take(WORD).enumerate() {
            if let Some(places) = self.latin.get_mut(character as usize) {
                *places |= 1 << place;
            } else {
                let slot = self.slot(character);
                self.others[slot] = (character, self.others[slot].1 | 1 << place);
            }
        }
    }

    pub fn chars(&self) -> &[char] {
        &self.chars
    }

    fn slot(&self, character: char) -> usize {
        let mut slot = character as usize % self.others.len();
        while self.others[slot].0 != character && self.others[slot].1 != 0 {
            slot = (slot + 1) % self.others.len();
        }
        slot
    }

    #[inline(always)]
    fn places(&self, character: char) -> u64 {
        match self.latin.get(character as usize) {
            Some(&places) => places,
            None => self.others[self.slot(character)].1,
        }
    }

    /// The length of the longest common subsequence.
    #[inline]
    pub fn common_subsequence(&self, text: &[char]) -> usize {
        if self.chars.len() > WORD {
            return lcs_seq::similarity(each(&self.chars), each(text));
        }
        let unmatched = text.iter().fold(u64::MAX, |unmatched, &character| {
            let matches = unmatched & self.places(character);
            unmatched.wrapping_add(matches) | (unmatched - matches)
        });
        unmatched.count_zeros() as usize
    }

    /// As in DuckDB, it is zero for two empty strings.
    #[inline]
    fn jaro(&self, text: &[char]) -> f64 {
        let lengths = [self.chars.len(), text.len()];
        let longer = lengths[0].max(lengths[1]);
        if longer > WORD {
            return jaro::similarity(each(&self.chars), each(text));
        }
        let reach = (longer / 2).saturating_sub(1);
        let (mut window, mut own, mut theirs) = ((2u64 << reach) - 1, 0u64, 0u64);
        for (place, &character) in text.iter().enumerate() {
            let free = self.places(character) & window & !own;
            own |= free & free.wrapping_neg();
            theirs |= u64::from(free != 0) << place;
            window = window << 1 | u64::from(place < reach);
        }
        let (matches, mut misplaced) = (own.count_ones() as usize, 0);
        while own != 0 {
            let [here, there] = [own, theirs].map(|places| places.trailing_zeros() as usize);
            misplaced += usize::from(self.chars[here] != text[there]);
            (own, theirs) = (own & (own - 1), theirs & (theirs - 1));
        }
        if matches == 0 { 0.0 } else { jaro_of(lengths, matches, misplaced / 2) }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use rand::prelude::*;

    use super::*;

    /// Text of few characters, some of which share a slot or a class, around each limit of length.
    pub fn text(random: &mut StdRng) -> String {
        const CHARS: [char; 10] = ['a', 'b', 'c', ' ', 'A', 'é', '\0', 'ж', 'Ҷ', '😀'];
        let longest = *[3, 6, 6, 12, 12, 12, 12, 70].choose(random).unwrap();
        let length = match random.random_ratio(1, 150) {
            true => random.random_range(250..600),
            false => random.random_range(0..=longest),
        };
        let kinds = random.random_range(1..=CHARS.len());
        (0..length).map(|_| CHARS[random.random_range(0..kinds)]).collect()
    }

    pub fn score(measure: Measure, one: &str, other: &str) -> f64 {
        let mut pattern = Pattern::default();
        pattern.set("жa😀");
        pattern.set(&measure.prepared(one));
        measure.score(&pattern, &Vec::from_iter(measure.prepared(other).chars()))
    }

    #[test]
    fn scores_are_symmetric_and_agree_with_the_textbook_algorithms() {
        let random = &mut StdRng::seed_from_u64(1);
        for _ in 0..4000 {
            let (one, other) = (text(random), text(random) + "b");
            let both = one.chars().count() + other.chars().count();
            let expected = [
                (Measure::Jaro, strsim::jaro(&one, &other)),
                (Measure::JaroWinkler, strsim::jaro_winkler(&one, &other)),
                (Measure::Damerau, -(strsim::damerau_levenshtein(&one, &other) as f64)),
                (Measure::Ratio, ratio(lcs_seq::similarity(one.chars(), other.chars()), both)),
            ];
            for (measure, expected) in expected {
                let found = score(measure, &one, &other);
                assert!((found - expected).abs() < 1e-14, "{measure:?} of {one:?} and {other:?}");
                assert_eq!(found, score(measure, &other, &one), "{one:?} and {other:?}");
            }
        }
    }
}
