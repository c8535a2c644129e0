//! Evaluates `LIKE`, `ILIKE` and regular expressions pair by pair, where the pattern is a column.
//!
//! A join meets the same pattern in many pairs, and compiling it costs far more than matching it.
//! So compiled patterns are kept in a cache of bounded size, which all threads share.

use std::slice::from_ref;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, Datum, Int64Array, Scalar};
use datafusion::arrow::compute::like as arrow_like;
use datafusion::common::Result;
use hashbrown::HashMap;
use parking_lot::RwLock;

use super::like;
use super::pattern::{PatternTest, TextMatch, compile_regex};
use crate::kernels::strings;
use crate::tuning::Threshold;

/// The cache's size limit, since no memory is reserved for it. Patterns that do not fit are
/// compiled once in each call.
const MAX_KEPT_BYTES: Threshold = Threshold::new(16 << 20, 512);
const BYTES_PER_ENTRY: usize = 128;
/// An estimate of the scratch space that a regular expression keeps for its searches.
const SEARCH_BYTES: usize = 4096;

#[derive(Default)]
struct PatternCache {
    tests: HashMap<Box<str>, Arc<PatternTest>>,
    bytes: usize,
}

/// Matches texts with patterns. In its methods, `patterns` has one row for each text, or a single
/// row for all of them.
pub(crate) struct Matcher {
    matching: TextMatch,
    kept: RwLock<PatternCache>,
}

impl Matcher {
    pub fn new(matching: TextMatch) -> Self {
        Self { matching, kept: RwLock::default() }
    }

    pub fn test(&self, texts: &ArrayRef, patterns: &ArrayRef) -> Result<BooleanArray> {
        if self.matching == TextMatch::Like {
            let viewed = strings(from_ref(patterns))?;
            if viewed.iter().flatten().all(like::is_plain) {
                let viewed: &dyn Datum =
                    if viewed.len() == 1 { &Scalar::new(viewed) } else { &viewed };
                return Ok(arrow_like(&strings(from_ref(texts))?, viewed)?);
            }
        }
        let mut folded = String::new();
        self.each_pair(texts, patterns, |test, text| match self.matching {
            TextMatch::ILike => {
                like::fold_case(text, &mut folded);
                test.passes(&folded)
            }
            _ => test.passes(text),
        })
    }

    /// How often a regular expression occurs in each text.
    pub fn count(&self, texts: &ArrayRef, patterns: &ArrayRef) -> Result<Int64Array> {
        self.each_pair(texts, patterns, |test, text| match test {
            PatternTest::Regex(regex) => regex.find_iter(text).count() as i64,
            like => like.passes(text).into(),
        })
    }

    fn each_pair<T, A: FromIterator<Option<T>>>(
        &self,
        texts: &ArrayRef,
        patterns: &ArrayRef,
        mut answer: impl FnMut(&PatternTest, &str) -> T,
    ) -> Result<A> {
        let (texts, patterns) = (strings(from_ref(texts))?, strings(from_ref(patterns))?);
        let (mut numbers, mut tests) = (HashMap::<&str, usize>::new(), vec![]);
        let mut answers = Vec::with_capacity(texts.len());
        let mut current = None;
        for (row, text) in texts.iter().enumerate() {
            let at = row.min(patterns.len() - 1);
            let Some(text) = text.filter(|_| patterns.is_valid(at)) else {
                answers.push(None);
                continue;
            };
            let view = patterns.views()[at];
            let number = match current {
                Some((known, number)) if known == view => number,
                _ => *numbers.entry(patterns.value(at)).or_insert(tests.len()),
            };
            if number == tests.len() {
                tests.push(self.compiled(patterns.value(at))?);
            }
            current = Some((view, number));
            answers.push(Some(answer(&tests[number], text)));
        }
        Ok(answers.into_iter().collect())
    }

    fn compiled(&self, pattern: &str) -> Result<Arc<PatternTest>> {
        if let Some(known) = self.kept.read().tests.get(pattern) {
            return Ok(Arc::clone(known));
        }
        let (test, scratch) = match self.matching {
            TextMatch::Regex { ignore_case } => {
                (PatternTest::Regex(compile_regex(pattern, ignore_case)?.1), SEARCH_BYTES)
            }
            TextMatch::ILike => {
                let mut folded = String::new();
                like::fold_case(pattern, &mut folded);
                (PatternTest::Like(like::parse(&folded)), 0)
            }
            _ => (PatternTest::Like(like::parse(pattern)), 0),
        };
        let (test, mut kept) = (Arc::new(test), self.kept.write());
        if kept.bytes < MAX_KEPT_BYTES.get() {
            kept.bytes += BYTES_PER_ENTRY + 2 * pattern.len() + test.bytes() + scratch;
            kept.tests.insert(pattern.into(), Arc::clone(&test));
        }
        Ok(test)
    }
}
