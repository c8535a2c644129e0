//! `LIKE` patterns, read as Arrow reads them.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

#[derive(PartialEq)]
pub(super) enum Piece {
    Literal(String),
    /// `_`
    OneCharacter,
    /// `%`
    AnyCharacters,
}

/// A backslash makes the next character literal; at the very end it stands for itself.
pub(super) fn parse(pattern: &str) -> Vec<Piece> {
    let mut pieces = vec![];
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        let literal = match character {
            '%' if pieces.last() == Some(&Piece::AnyCharacters) => continue,
            '%' | '_' => {
                pieces.push(if character == '%' {
                    Piece::AnyCharacters
                } else {
                    Piece::OneCharacter
                });
                continue;
            }
            '\\' => characters.next().unwrap_or('\\'),
            other => other,
        };
        match pieces.last_mut() {
            Some(Piece::Literal(text)) => text.push(literal),
            _ => pieces.push(Piece::Literal(literal.into())),
        }
    }
    pieces
}

pub(super) fn matches(mut pieces: &[Piece], mut text: &str) -> bool {
    // Only the latest `%` ever needs to take more characters.
    let mut retry: Option<(&[Piece], &str)> = None;
    loop {
        let rest = match pieces {
            [] if text.is_empty() => return true,
            [] => None,
            [Piece::AnyCharacters] => return true,
            [Piece::AnyCharacters, later @ ..] => {
                retry = Some((later, text));
                Some(text)
            }
            [Piece::OneCharacter, ..] => without_first(text),
            [Piece::Literal(literal), ..] => text.strip_prefix(literal.as_str()),
        };
        if let Some(rest) = rest {
            (pieces, text) = (&pieces[1..], rest);
            continue;
        }
        retry = retry.and_then(|(later, from)| Some((later, without_first(from)?)));
        let Some(again) = retry else { return false };
        (pieces, text) = again;
    }
}

fn without_first(text: &str) -> Option<&str> {
    let mut characters = text.chars();
    characters.next().map(|_| characters.as_str())
}

/// Writes `text` so that two characters are equal if `ILIKE` takes them to be.
pub(super) fn fold_case(text: &str, folded: &mut String) {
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
