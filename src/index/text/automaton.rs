//! Finds many literals in one pass over a text.
//!
//! A dense automaton searches faster than a sparse one, and is slow to build. So it takes over
//! only when the sparse one has read enough text to have paid for it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use datafusion::common::Result;

use crate::index::refusal::refusal;
use crate::tuning::{ShortCut, Threshold};

/// A state has a transition for each class of bytes, and there is a state for each literal byte.
const TRANSITION_BYTES: usize = 4;
const MOST_CLASSES: usize = 256;
const MAX_DENSE_LITERAL_BYTES: usize = 1 << 14;
/// Building one dense state costs about what it saves on this many bytes of text.
const TEXT_BYTES_PER_STATE: Threshold = Threshold::new(64, 1);

/// The most that a dense automaton can take for literals of this total length.
pub(crate) fn most_dense_bytes(literal_bytes: usize) -> usize {
    literal_bytes.min(MAX_DENSE_LITERAL_BYTES) * MOST_CLASSES * TRANSITION_BYTES
}

pub(crate) struct Automaton {
    sparse: AhoCorasick,
    dense: OnceLock<AhoCorasick>,
    pub literals: Vec<Box<[u8]>>,
    /// Whether they are short enough for a dense one.
    is_small: bool,
    /// The bytes of text until it is built.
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

    /// Calls `found` with the number of a literal for each of its occurrences, while that gives true.
    /// Returns whether it got to the end.
    pub fn find(&self, text: &[u8], mut found: impl FnMut(usize) -> bool) -> bool {
        let automaton = self.dense.get().unwrap_or_else(|| self.before_dense(text.len() as isize));
        automaton.find_overlapping_iter(text).all(|hit| found(hit.pattern().as_usize()))
    }

    /// One thread builds it, and the others go on without.
    fn before_dense(&self, bytes: isize) -> &AhoCorasick {
        if self.is_small
            && (1..=bytes).contains(&self.patience.fetch_sub(bytes, Relaxed))
            && ShortCut::DenseAutomaton.is_taken()
            && let Ok(dense) =
                AhoCorasick::builder().kind(Some(AhoCorasickKind::DFA)).build(&self.literals)
        {
            return self.dense.get_or_init(|| dense);
        }
        &self.sparse
    }

    /// With the dense one, whether or not it is built yet.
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
            found.sort_unstable();
            assert_eq!(found, [0, 0, 1]);
            assert!(round > 0 || automaton.dense.get().is_none());
        }
        assert!(automaton.dense.get().is_some());
    }
}
