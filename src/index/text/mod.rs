//! Matches texts against a column of patterns.
//!
//! This is the `text` index, for `LIKE`, `ILIKE`, regular expressions, prefixes, suffixes and
//! substrings. Each pattern gives a literal that every matching text must contain. One scan of a
//! text finds its literals, and only the patterns with those literals are tested.
//!
//! - `pattern` and `like` split a pattern into its literal and a remaining test.
//! - `literals` finds the literals in a text, with `automaton` (Aho-Corasick) and `bloom`.
//! - `pattern_set` indexes a column of patterns, and `flipped` uses it for probe-side patterns.
//! - `matcher` matches pair by pair, without an index.

mod automaton;
mod bloom;
mod flipped;
mod like;
mod literals;
pub(crate) mod matcher;
pub(crate) mod pattern;
mod pattern_set;

use std::slice::from_ref;

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::{KeyBatch, PerRole, Role, Workers, strings};
use pattern::TextMatch;
use pattern_set::{PatternSet, TextScan};

/// The index kind for pattern matching. The key of the side `patterns` holds the patterns, and the
/// other side's key holds the texts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PatternMatch {
    pub keys: PerRole<usize>,
    pub patterns: Role,
    pub matching: TextMatch,
}

impl IndexKind for PatternMatch {
    fn name(&self) -> &'static str {
        "text"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        vec![self.keys[role]]
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        let KeySize { rows, text_bytes, distinct } = size;
        let distinct_bytes = text_bytes.div_ceil(rows.max(1)) * distinct;
        match self.patterns {
            Role::Probe => 32 * rows,
            Role::Build => 64 * rows + self.matching.peak_bytes(distinct, distinct_bytes),
        }
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self { keys, patterns, matching } = *self;
        let column = strings(&source.column(keys.build))?;
        if patterns == Role::Probe {
            return Ok(flipped::build(keys.probe, matching, column, source.groups));
        }
        let (patterns, order) = PatternSet::build(matching, &column, &source.groups, workers)?;
        Ok((Box::new(TextIndex { probe_key: keys.probe, patterns }), order))
    }
}

struct TextIndex {
    probe_key: usize,
    patterns: PatternSet,
}

impl JoinIndex for TextIndex {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let texts = strings(from_ref(&keys.columns[self.probe_key]))?;
        Ok(Box::new(TextCursor {
            patterns: &self.patterns,
            scan: TextScan::new(texts, groups.into()),
        }))
    }

    fn name(&self) -> &'static str {
        "text"
    }

    fn bytes(&self) -> usize {
        self.patterns.bytes()
    }
}

struct TextCursor<'a> {
    patterns: &'a PatternSet,
    scan: TextScan,
}

impl Cursor for TextCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        Ok(self.scan.fill(self.patterns, demand, out))
    }
}
