//! An inverted index from literals to the patterns that require them, and the scan that probes it.
//!
//! [`TextScan`] finds the literals in each text, looks up their patterns in the text's group (the
//! rows with equal equality keys), and runs any test that those patterns still need. So the pairs
//! that it emits are true matches. A pattern is listed under one literal only, so no pair is found
//! twice.
//!
//! Positions (places in the index's own row order) are sorted by literal, then group, then test.
//! Rows with the same pattern are therefore adjacent, and one test decides them all.

use std::ops::Range;

use datafusion::arrow::array::{Array, StringViewArray};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::common::Result;
use hashbrown::{HashMap, HashSet};

use super::like::fold_case;
use super::literals::Literals;
use super::pattern::{Pattern, PatternTest, TextMatch};
use crate::index::candidates::{Candidates, Demand};
use crate::index::refusal::refusal;
use crate::kernels::{NO_GROUP, Workers, vec_bytes};
use crate::tuning::Threshold;

/// Marks a pattern whose literal proves the match. It sorts after every real test.
const NO_TEST: u32 = u32::MAX;
/// About how many bytes of text a scan reads before it lets other work run.
const WORK_PER_FILL: Threshold = Threshold::new(1 << 20, 256);

pub(crate) struct PatternSet {
    folds_case: bool,
    literals: Literals,
    /// The test of each distinct pattern that needs one.
    tests: Vec<PatternTest>,
    /// The first position of each literal, and the end of the last.
    literal_starts: Vec<u32>,
    /// The group and the test at each position.
    entries: Vec<(u32, u32)>,
}

impl PatternSet {
    /// Returns the set and the row at each position.
    pub fn build(
        matching: TextMatch,
        patterns: &StringViewArray,
        groups: &[u32],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (mut literals, mut tests) = (Literals::default(), vec![]);
        let mut parsed: HashMap<&str, (u32, u32)> = HashMap::new();
        let mut rows = vec![];
        for (row, (pattern, &group)) in patterns.iter().zip(groups).enumerate() {
            let Some(pattern) = pattern.filter(|_| group != NO_GROUP) else { continue };
            let (literal, test) = match parsed.get(pattern) {
                Some(&known) => known,
                None => {
                    workers.check_cancelled()?;
                    let Pattern { place, literal, test } =
                        Pattern::parse(matching, pattern).map_err(refusal)?;
                    let test_id = if test.is_some() { tests.len() as u32 } else { NO_TEST };
                    tests.extend(test);
                    *parsed.entry(pattern).or_insert((literals.add(place, literal), test_id))
                }
            };
            rows.push((literal, group, test, row as u32));
        }
        drop(parsed);
        literals.finish()?;
        workers.sort(&mut rows)?;
        let mut literal_starts = vec![rows.len() as u32; literals.count() + 1];
        for (position, &(literal, ..)) in rows.iter().enumerate().rev() {
            literal_starts[literal as usize] = position as u32;
        }
        let (entries, order) =
            rows.into_iter().map(|(_, group, test, row)| ((group, test), row)).unzip();
        let folds_case = matches!(matching, TextMatch::ILike | TextMatch::Regex { .. });
        Ok((Self { folds_case, literals, tests, literal_starts, entries }, order))
    }

    /// The positions of the patterns with this literal in this group.
    fn positions(&self, literal: u32, group: u32) -> Range<usize> {
        let start = self.literal_starts[literal as usize] as usize;
        let entries = &self.entries[start..self.literal_starts[literal as usize + 1] as usize];
        if let ([(first, _), ..], [.., (last, _)]) = (entries, entries)
            && [*first, *last] == [group; 2]
        {
            return start..start + entries.len();
        }
        start + entries.partition_point(|entry| entry.0 < group)
            ..start + entries.partition_point(|entry| entry.0 <= group)
    }

    pub fn bytes(&self) -> usize {
        let tests: usize = self.tests.iter().map(PatternTest::bytes).sum();
        self.literals.bytes() + tests + vec_bytes(&self.literal_starts) + vec_bytes(&self.entries)
    }
}

pub(crate) struct TextScan {
    texts: StringViewArray,
    groups: ScalarBuffer<u32>,
    next_row: usize,
    /// The case-folded text of the current row, which is the one before `next_row`, if it is
    /// needed.
    folded: String,
    /// The unanchored literals found in the current row, each of which may occur many times.
    seen: HashSet<u32>,
    /// The positions that are still to be tried against the current row.
    untried: Vec<Range<usize>>,
    /// The bytes that the automaton has read during this `fill`.
    searched: usize,
}

impl TextScan {
    pub fn new(texts: StringViewArray, groups: ScalarBuffer<u32>) -> Self {
        Self {
            texts,
            groups,
            next_row: 0,
            folded: String::new(),
            seen: HashSet::new(),
            untried: vec![],
            searched: 0,
        }
    }

    /// As [`Cursor::fill`](crate::index::Cursor::fill), with the texts as probe rows.
    pub fn fill(&mut self, patterns: &PatternSet, demand: Demand, out: &mut Candidates) -> bool {
        let (mut work, mut has_more) = (0, true);
        while has_more && !out.is_full() && work < WORK_PER_FILL.get() {
            work += 32;
            match self.untried.pop() {
                Some(positions) => work += self.try_first_pattern(patterns, positions, demand, out),
                None if self.next_row == self.texts.len() => has_more = false,
                None => work += self.start_next_row(patterns, demand, out),
            }
        }
        patterns.literals.count_searched(std::mem::take(&mut self.searched));
        has_more
    }

    /// Finds the literals in the next text, and emits or queues their patterns. Returns the number
    /// of bytes read.
    fn start_next_row(
        &mut self,
        patterns: &PatternSet,
        demand: Demand,
        out: &mut Candidates,
    ) -> usize {
        let (row, group) = (self.next_row, self.groups[self.next_row]);
        self.next_row += 1;
        if group == NO_GROUP || self.texts.is_null(row) || !demand.wants(row) {
            return 0;
        }
        let mut text = self.texts.value(row);
        if patterns.folds_case {
            fold_case(text, &mut self.folded);
            text = &self.folded;
        }
        let mut add = |literal| {
            let positions = patterns.positions(literal, group);
            match &patterns.entries[positions.clone()] {
                [] => {}
                [(_, NO_TEST), ..] if !demand.first_only && !out.is_full() => {
                    out.push_range(row, positions.start as u32..positions.end as u32)
                }
                _ => self.untried.push(positions),
            }
        };
        patterns.literals.find_at_ends(text.as_bytes(), &mut add);
        self.seen.clear();
        self.searched += patterns.literals.find_anywhere(text.as_bytes(), |literal| {
            if self.seen.insert(literal) {
                add(literal);
            }
        });
        text.len()
    }

    /// Tries the leading positions that share a test, and queues the rest again. Returns the number
    /// of bytes read.
    fn try_first_pattern(
        &mut self,
        patterns: &PatternSet,
        positions: Range<usize>,
        demand: Demand,
        out: &mut Candidates,
    ) -> usize {
        let row = self.next_row - 1;
        let entries = &patterns.entries[positions.clone()];
        let end = positions.start + entries.partition_point(|entry| *entry == entries[0]);
        if end < positions.end {
            self.untried.push(end..positions.end);
        }
        let test = patterns.tests.get(entries[0].1 as usize);
        let is_folded = patterns.folds_case && matches!(test, Some(PatternTest::Like(_)));
        let text = if is_folded { &self.folded } else { self.texts.value(row) };
        if test.is_none_or(|test| test.passes(text)) {
            out.push_range(row, positions.start as u32..end as u32);
            if demand.first_only {
                self.untried.clear();
            }
        }
        test.map_or(0, |_| text.len())
    }
}
