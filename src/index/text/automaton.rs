//! Finds all occurrences of many literals in one scan of a text, with an Aho-Corasick automaton.
//!
//! A dense automaton (a DFA) searches faster than a sparse one (an NFA), but is slow to build. So
//! the search starts with the sparse one, and builds the dense one only after reading enough text
//! to have paid for it (the ski rental rule). Large sets of literals never switch.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use datafusion::common::Result;

use crate::index::refusal::refusal;
use crate::tuning::{ShortCut, Threshold};

/// The size of one transition. A dense automaton has up to one state for each byte of its literals,
/// and a state has a transition for each class of bytes.
const TRANSITION_BYTES: usize = 4;
const MOST_CLASSES: usize = 256;
const MAX_DENSE_LITERAL_BYTES: usize = 1 << 14;
/// Building one dense state costs about what it saves on this many bytes of text.
const TEXT_BYTES_PER_STATE: Threshold = Threshold::new(64, 1);

/// The most memory that a dense automaton can take for literals of this total length.
pub(crate) fn most_dense_bytes(literal_bytes: usize) -> usize {
    literal_bytes.min(MAX_DENSE_LITERAL_BYTES) * MOST_CLASSES * TRANSITION_BYTES
}

pub(crate) struct Automaton {
    sparse: AhoCorasick,
    dense: OnceLock<AhoCorasick>,
    pub literals: Vec<Box<[u8]>>,
    /// Whether the literals are short enough in total for a dense automaton.
    is_small: bool,
    /// The bytes of text still to be read before the dense automaton is built.
    patience: AtomicIsize,
}

impl Automaton {
    pub fn new(literals: Vec<Box<[u8]>>) -> Result<Self> {
        let states: usize = literals.iter().map(|literal| literal.len()).sum();
        let is_small = states <= MAX_DENSE_LITERAL_BYTES;
        let sparse = AhoCorasick::builder()
            .kind(is_small.then_some(AhoCorasickKind::ContiguousNFA))
            .build(&literals)
            .map_err(refusal)?;
        let patience = AtomicIsize::new((states * TEXT_BYTES_PER_STATE.get()) as isize);
        Ok(Self { sparse, dense: OnceLock::new(), literals, is_small, patience })
    }

    /// Calls `found` with a literal's number for each of its occurrences, until `found` returns
    /// false. Returns whether the search reached the end of the text.
    pub fn find(&self, text: &[u8], mut found: impl FnMut(usize) -> bool) -> bool {
        let automaton = self.dense.get().unwrap_or(&self.sparse);
        automaton.find_overlapping_iter(text).all(|hit| found(hit.pattern().as_usize()))
    }

    /// Counts text that has been searched. The thread that uses up `patience` builds the dense
    /// automaton, while the others go on with the sparse one. All threads share the counter, so
    /// call this for many texts at a time.
    pub fn count_searched(&self, bytes: usize) {
        let bytes = bytes as isize;
        if self.is_small
            && self.dense.get().is_none()
            && (1..=bytes).contains(&self.patience.fetch_sub(bytes, Relaxed))
            && ShortCut::DenseAutomaton.is_taken()
            && let Ok(dense) =
                AhoCorasick::builder().kind(Some(AhoCorasickKind::DFA)).build(&self.literals)
        {
            self.dense.get_or_init(|| dense);
        }
    }

    /// The memory used, including the dense automaton even if it is not built yet.
    pub fn bytes(&self) -> usize {
        let (mut is_used, mut states) = ([false; MOST_CLASSES], 0);
        for &byte in self.literals.iter().flatten() {
            (is_used[usize::from(byte)], states) = (true, states + 1);
        }
        let classes = 1 + is_used.windows(2).filter(|pair| pair[0] || pair[1]).count();
        let dense =
            usize::from(self.is_small) * states * classes.next_power_of_two() * TRANSITION_BYTES;
        self.sparse.memory_usage() + dense + states + size_of_val(self.literals.as_slice())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dense_automaton_takes_over_and_finds_the_same() {
        let automaton = Automaton::new([&b"ab"[..], b"bab", b"z"].map(Box::from).into()).unwrap();
        for round in 0..100 {
            let mut found = vec![];
            automaton.find(b"abab ba", |nth| {
                found.push(nth);
                true
            });
            automaton.count_searched(7);
            found.sort_unstable();
            assert_eq!(found, [0, 0, 1]);
            assert!(round > 0 || automaton.dense.get().is_none());
        }
        assert!(automaton.dense.get().is_some());
    }
}
