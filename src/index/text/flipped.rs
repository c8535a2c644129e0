//! Pattern matching with the texts on the build side and the patterns on the probe side.
//!
//! Only patterns can be indexed, so the roles are exchanged: each probe batch is indexed as a
//! [`PatternSet`], all build texts are scanned against it, and the pairs are swapped back. This
//! costs one scan of the build side for each probe batch.

use std::slice::from_ref;

use datafusion::arrow::array::{Array, StringViewArray};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::common::Result;

use super::pattern::TextMatch;
use super::pattern_set::{PatternSet, TextScan};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::join_index::{BuiltIndex, JoinIndex};
use crate::kernels::{KeyBatch, Workers, strings};
use crate::tuning::Threshold;

/// How many pairs the scan buffers before they are swapped back and emitted.
const SCANNED_PAIRS: Threshold = Threshold::new(4096, 64);

struct BuildSideTexts {
    probe_key: usize,
    matching: TextMatch,
    texts: StringViewArray,
    groups: ScalarBuffer<u32>,
}

pub(crate) fn build(
    probe_key: usize,
    matching: TextMatch,
    texts: StringViewArray,
    groups: Vec<u32>,
) -> BuiltIndex {
    let order = (0..texts.len() as u32).collect();
    (Box::new(BuildSideTexts { probe_key, matching, texts, groups: groups.into() }), order)
}

impl JoinIndex for BuildSideTexts {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let column = strings(from_ref(&keys.columns[self.probe_key]))?;
        let (patterns, probe_rows) =
            PatternSet::build(self.matching, &column, &groups, &Workers::new(1))?;
        Ok(Box::new(FlippedCursor {
            patterns,
            probe_rows,
            scan: TextScan::new(self.texts.clone(), self.groups.clone()),
            scan_has_more: true,
            scanned: Candidates::new(SCANNED_PAIRS.get()),
            emitted: 0,
        }))
    }

    fn name(&self) -> &'static str {
        "text"
    }

    fn bytes(&self) -> usize {
        self.texts.views().inner().len() + self.groups.inner().len()
    }
}

struct FlippedCursor {
    patterns: PatternSet,
    /// The probe row at each position of `patterns`.
    probe_rows: Vec<u32>,
    scan: TextScan,
    scan_has_more: bool,
    /// The scan's output, in which the texts are the probe rows and the patterns the build rows.
    scanned: Candidates,
    /// How many of the listed pairs in `scanned` have been passed on.
    emitted: usize,
}

impl FlippedCursor {
    /// The next scanned pair, as (text, pattern position).
    fn next_scanned(&mut self) -> Option<(u32, u32)> {
        let (texts, patterns) = self.scanned.pairs();
        if self.emitted < texts.len() {
            self.emitted += 1;
            return Some((texts[self.emitted - 1], patterns[self.emitted - 1]));
        }
        let run = self.scanned.runs.last_mut()?;
        let first = run.pair(0);
        if run.split_front(1).is_none() {
            self.scanned.runs.pop();
        }
        Some(first)
    }
}

impl Cursor for FlippedCursor {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        while !out.is_full() {
            let Some((text, pattern)) = self.next_scanned() else {
                if !self.scan_has_more {
                    return Ok(false);
                }
                self.scanned.clear_pairs();
                self.emitted = 0;
                self.scan_has_more =
                    self.scan.fill(&self.patterns, Demand::default(), &mut self.scanned);
                break;
            };
            let row = self.probe_rows[pattern as usize] as usize;
            out.push_if(demand.wants(row), row, text as usize);
        }
        Ok(true)
    }
}
