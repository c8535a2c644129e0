//! Splits a pattern into a literal that every match contains, and a test for the rest.
//!
//! The index searches for the literals of all patterns at once, and runs a test only where its
//! literal was found. The longest literal is chosen. It may be empty, and then every text is
//! tested.
//!
//! ```text
//! pattern             literal    anchor      test
//! LIKE 'abc%'         abc        start       none
//! LIKE '%ab_cde%'     cde        anywhere    the whole pattern
//! regex 'ab[0-9]cde'  CDE        anywhere    the whole pattern
//! ```
//!
//! The literals of `ILIKE` and of all regular expressions are case-folded, and must be searched for
//! in case-folded text.

use datafusion::common::{Result, exec_datafusion_err};
use regex_automata::meta::Regex;
use regex_syntax::hir::{Class, Hir, HirKind};

use super::like;
use super::like::LikeToken;
use super::literals::Anchor;
use crate::tuning::{Branch, Threshold};

/// A longer literal is cut to this length, and the test checks the rest. An automaton takes on the
/// order of a hundred bytes for each byte of its literals.
const MAX_LITERAL_BYTES: Threshold = Threshold::new(256, 4);

/// What it means for a text to match a pattern.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TextMatch {
    Contains,
    StartsWith,
    EndsWith,
    Like,
    ILike,
    Regex { ignore_case: bool },
}

impl TextMatch {
    /// Estimates the peak memory of indexing this many distinct patterns of this total length.
    pub fn peak_bytes(self, patterns: usize, text_bytes: usize) -> usize {
        let indexed = text_bytes.min(patterns * MAX_LITERAL_BYTES.get());
        let automaton = 64 * indexed + text_bytes + super::automaton::most_dense_bytes(indexed);
        match self {
            Self::StartsWith | Self::EndsWith => 128 * patterns + 2 * text_bytes,
            Self::Contains | Self::Like | Self::ILike => 224 * patterns + automaton,
            Self::Regex { .. } => 8192 * patterns + automaton,
        }
    }

    /// The cost of indexing a pattern of this length, in units of matching it with one short text.
    pub fn cost_in_pairs(self, length: usize) -> usize {
        match self {
            Self::StartsWith | Self::EndsWith => 32,
            _ => 16 + 4 * length.min(MAX_LITERAL_BYTES.get()),
        }
    }
}

/// What remains to be tested once a pattern's literal is found.
pub(crate) enum PatternTest {
    Like(Vec<LikeToken>),
    Regex(Regex),
}

impl PatternTest {
    pub fn passes(&self, text: &str) -> bool {
        match self {
            Self::Like(pieces) => like::matches(pieces, text),
            Self::Regex(regex) => regex.is_match(text),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Like(pieces) => {
                let text = |piece: &LikeToken| {
                    if let LikeToken::Literal(text) = piece { text.len() } else { 0 }
                };
                2 * size_of_val(pieces.as_slice()) + pieces.iter().map(text).sum::<usize>()
            }
            Self::Regex(regex) => regex.memory_usage(),
        }
    }
}

pub(crate) struct Pattern {
    pub place: Anchor,
    pub literal: Vec<u8>,
    /// `None` if finding the literal proves the match.
    pub test: Option<PatternTest>,
}

impl Pattern {
    pub fn parse(matching: TextMatch, pattern: &str) -> Result<Self> {
        let (any, whole) = (|| LikeToken::AnyCharacters, || LikeToken::Literal(pattern.into()));
        let plain = |place| Self { place, literal: pattern.into(), test: None };
        let is_short = pattern.len() <= MAX_LITERAL_BYTES.get();
        let mut parsed = match matching {
            TextMatch::Contains if is_short => plain(Anchor::Anywhere),
            TextMatch::StartsWith if is_short => plain(Anchor::Start),
            TextMatch::EndsWith if is_short => plain(Anchor::End),
            TextMatch::Contains => Self::from_like(vec![any(), whole(), any()]),
            TextMatch::StartsWith => Self::from_like(vec![whole(), any()]),
            TextMatch::EndsWith => Self::from_like(vec![any(), whole()]),
            TextMatch::Like => Self::from_like(like::parse(pattern)),
            TextMatch::ILike => {
                let mut folded = String::new();
                like::fold_case(pattern, &mut folded);
                Self::from_like(like::parse(&folded))
            }
            TextMatch::Regex { ignore_case } => Self::from_regex(pattern, ignore_case)?,
        };
        if let excess @ 1.. = parsed.literal.len().saturating_sub(MAX_LITERAL_BYTES.get()) {
            Branch::LongLiteral.count();
            let first = if let Anchor::End = parsed.place { excess } else { 0 };
            parsed.literal = parsed.literal[first..][..MAX_LITERAL_BYTES.get()].into();
        }
        Ok(parsed)
    }

    fn from_like(pieces: Vec<LikeToken>) -> Self {
        let literals = pieces.iter().enumerate().filter_map(|(at, piece)| match piece {
            LikeToken::Literal(literal) => Some((at, literal.as_bytes())),
            _ => None,
        });
        let (at, literal) = literals.max_by_key(|(_, literal)| literal.len()).unwrap_or_default();
        let place = match at {
            0 => Anchor::Start,
            _ if at + 1 == pieces.len() => Anchor::End,
            _ => Anchor::Anywhere,
        };
        let literal_decides = literal.len() <= MAX_LITERAL_BYTES.get()
            && matches!(
                pieces[..],
                [LikeToken::AnyCharacters]
                    | [LikeToken::Literal(_), LikeToken::AnyCharacters]
                    | [LikeToken::AnyCharacters, LikeToken::Literal(_)]
                    | [LikeToken::AnyCharacters, LikeToken::Literal(_), LikeToken::AnyCharacters]
            );
        Self {
            place,
            literal: literal.into(),
            test: (!literal_decides).then(|| PatternTest::Like(pieces)),
        }
    }

    fn from_regex(pattern: &str, ignore_case: bool) -> Result<Self> {
        let (syntax, regex) = compile_regex(pattern, ignore_case)?;
        let (mut run, mut literal) = (String::new(), String::new());
        required_runs(&syntax, &mut run, &mut literal);
        let literal = if run.len() > literal.len() { run } else { literal }.into();
        Ok(Self { place: Anchor::Anywhere, literal, test: Some(PatternTest::Regex(regex)) })
    }
}

/// Finds the longest case-folded text that every match of a regular expression contains. `run` is
/// the text being extended; when it ends, it replaces `longest` if it is longer. The caller must
/// compare the last `run` itself.
fn required_runs(syntax: &Hir, run: &mut String, longest: &mut String) {
    const MOST_CASES: usize = 4;
    let folded = |text: &str| {
        let mut folded = String::new();
        like::fold_case(text, &mut folded);
        folded
    };
    let end_run = |run: &mut String, longest: &mut String| {
        if run.len() > longest.len() {
            std::mem::swap(run, longest);
        }
        run.clear();
    };
    let text = match syntax.kind() {
        HirKind::Literal(literal) => std::str::from_utf8(&literal.0).ok().map(folded),
        // A class such as `[aA]` counts as a literal if all its members fold to one character.
        HirKind::Class(Class::Unicode(class)) => {
            let members =
                class.iter().flat_map(|range| range.start()..=range.end()).take(MOST_CASES + 1);
            let members = folded(&members.collect::<String>());
            members
                .chars()
                .next()
                .filter(|&first| members.chars().all(|other| other == first))
                .map(String::from)
        }
        HirKind::Empty | HirKind::Look(_) => return,
        HirKind::Capture(group) => return required_runs(&group.sub, run, longest),
        HirKind::Concat(parts) => {
            return parts.iter().for_each(|part| required_runs(part, run, longest));
        }
        HirKind::Repetition(repeated) if repeated.min > 0 => {
            required_runs(&repeated.sub, run, longest);
            None
        }
        _ => None,
    };
    match text {
        Some(text) => run.push_str(&text),
        None => end_run(run, longest),
    }
}

pub(crate) fn compile_regex(pattern: &str, ignore_case: bool) -> Result<(Hir, Regex)> {
    let invalid = |cause: &dyn std::error::Error| {
        exec_datafusion_err!("the regular expression {pattern:?} is not valid: {cause}")
    };
    let mut parser = regex_syntax::ParserBuilder::new().case_insensitive(ignore_case).build();
    let syntax = parser.parse(pattern).map_err(|cause| invalid(&cause))?;
    let regex = Regex::builder().build_from_hir(&syntax).map_err(|cause| invalid(&cause))?;
    Ok((syntax, regex))
}
