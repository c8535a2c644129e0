//! Parses and matches `LIKE` patterns with Arrow's semantics, and folds case for `ILIKE`.
//!
//! Matching is the usual greedy wildcard algorithm, which backtracks only to the latest `%`. Unlike
//! a regular expression, a pattern costs almost nothing to compile, which matters when every row
//! has its own.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

#[derive(PartialEq)]
pub(crate) enum LikeToken {
    Literal(String),
    /// `_`
    OneCharacter,
    /// `%`
    AnyCharacters,
}

/// A backslash makes the next character literal; at the very end it stands for itself.
pub(crate) fn parse(pattern: &str) -> Vec<LikeToken> {
    let mut pieces = vec![];
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        let literal = match character {
            '%' if pieces.last() == Some(&LikeToken::AnyCharacters) => continue,
            '%' | '_' => {
                pieces.push(if character == '%' {
                    LikeToken::AnyCharacters
                } else {
                    LikeToken::OneCharacter
                });
                continue;
            }
            '\\' => characters.next().unwrap_or('\\'),
            other => other,
        };
        match pieces.last_mut() {
            Some(LikeToken::Literal(text)) => text.push(literal),
            _ => pieces.push(LikeToken::Literal(literal.into())),
        }
    }
    pieces
}

pub(crate) fn matches(mut pieces: &[LikeToken], mut text: &str) -> bool {
    // Only the latest `%` ever needs to take more characters.
    let mut retry: Option<(&[LikeToken], &str)> = None;
    loop {
        let rest = match pieces {
            [] if text.is_empty() => return true,
            [] => None,
            [LikeToken::AnyCharacters] => return true,
            [LikeToken::AnyCharacters, LikeToken::Literal(end)] => {
                return text.ends_with(end.as_str());
            }
            [LikeToken::AnyCharacters, later @ ..] => {
                let Some(from) = skip_to(later, text) else { return false };
                retry = Some((later, from));
                Some(from)
            }
            [LikeToken::OneCharacter, ..] => without_first(text),
            [LikeToken::Literal(literal), ..] => text.strip_prefix(literal.as_str()),
        };
        if let Some(rest) = rest {
            (pieces, text) = (&pieces[1..], rest);
            continue;
        }
        retry =
            retry.and_then(|(later, from)| Some((later, skip_to(later, without_first(from)?)?)));
        let Some(again) = retry else { return false };
        (pieces, text) = again;
    }
}

/// Skips to the first offset at which `pieces` could start to match. `None` if there is none.
fn skip_to<'a>(pieces: &[LikeToken], text: &'a str) -> Option<&'a str> {
    let [LikeToken::Literal(literal), ..] = pieces else { return Some(text) };
    memchr::memmem::find(text.as_bytes(), literal.as_bytes()).map(|at| &text[at..])
}

/// Whether a pattern is one literal with perhaps a `%` at either end, which needs no compiling.
pub(crate) fn is_plain(pattern: &str) -> bool {
    let inner = pattern.strip_prefix('%').unwrap_or(pattern);
    let inner = inner.strip_suffix('%').unwrap_or(inner);
    memchr::memchr3(b'%', b'_', b'\\', inner.as_bytes()).is_none()
}

fn without_first(text: &str) -> Option<&str> {
    let mut characters = text.chars();
    characters.next().map(|_| characters.as_str())
}

/// Overwrites `folded` with `text` in a canonical case, in which two characters are equal exactly
/// if `ILIKE` takes them to be.
pub(crate) fn fold_case(text: &str, folded: &mut String) {
    folded.clear();
    if text.is_ascii() {
        folded.push_str(text);
        folded.make_ascii_uppercase();
        return;
    }
    folded.extend(text.chars().map(|character| {
        if character.is_ascii() {
            return character.to_ascii_uppercase();
        }
        // Arrow's `ILIKE` is a regular expression, so its folding is the one to use.
        let mut cases = ClassUnicode::new([ClassUnicodeRange::new(character, character)]);
        cases.case_fold_simple();
        cases.ranges()[0].start()
    }));
}
