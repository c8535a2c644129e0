//! Respells the tokens of a statement that the parser has refused.
//!
//! ```text
//! a ASOF LEFT JOIN b ON c             ──►  a ASOF JOIN b MATCH_CONDITION ('LEFT') ON c
//! a FULL ASOF JOIN b MATCH_CONDITION (m)   a ASOF JOIN b MATCH_CONDITION ('FULL' OR m)
//! a JOIN b NEAREST 3 BY DISTANCE d         a JOIN b ON ('DISTANCE', 3) OR d
//! x BETWEEN SYMMETRIC y AND z              x BETWEEN __symmetric + y AND z
//! FROM t WHERE c                           SELECT * FROM t WHERE c
//! ```
//!
//! The added operands carry the syntax to the tree, where they are taken out again. The user's
//! tokens keep their positions, for hints and for errors.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) const SYMMETRIC: &str = "__symmetric";
const KINDS: [&str; 7] = ["INNER", "LEFT", "RIGHT", "FULL", "OUTER", "SEMI", "ANTI"];
const SET_OPERATORS: [&str; 3] = ["UNION", "EXCEPT", "INTERSECT"];

struct Tokens(Vec<TokenWithSpan>);

fn text(text: &str) -> Token {
    Token::SingleQuotedString(text.into())
}

impl Tokens {
    /// The unquoted word at a place, in capitals. Empty for any other token.
    fn word(&self, at: usize) -> String {
        match self.0.get(at).map(|own| &own.token) {
            Some(Token::Word(word)) if word.quote_style.is_none() => word.value.to_uppercase(),
            _ => String::new(),
        }
    }

    fn is(&self, at: usize, words: &[&str]) -> bool {
        words.contains(&self.word(at).as_str())
    }

    fn replace(&mut self, old: std::ops::Range<usize>, new: impl IntoIterator<Item = Token>) {
        self.0.splice(old, new.into_iter().map(TokenWithSpan::wrap));
    }

    /// The first of these words from a place on, within the same parentheses and not in deeper ones.
    fn find(&self, from: usize, words: &[&str]) -> Option<usize> {
        let mut depth = 0_usize;
        for at in from..self.0.len() {
            match self.0[at].token {
                Token::LParen => depth += 1,
                Token::RParen => depth = depth.checked_sub(1)?,
                _ if depth == 0 && self.is(at, words) => return Some(at),
                _ => {}
            }
        }
        None
    }

    /// Returns where to go on.
    fn as_of(&mut self, at: usize) -> Result<usize> {
        let start = (0..at).rev().take_while(|&own| self.is(own, &KINDS)).last().unwrap_or(at);
        let join = (at + 1..).find(|&own| !self.is(own, &KINDS)).unwrap_or(at);
        if !self.is(join, &["JOIN"]) {
            return Ok(at);
        }
        let mut kind = Vec::from_iter((start..join).map(|own| self.word(own)));
        kind.retain(|word| word != "ASOF" && word != "OUTER");
        let ends = ["MATCH_CONDITION", "ON", "USING", "JOIN", "WHERE"];
        let Some(end) = self.find(join + 1, &ends).filter(|&end| self.is(end, &ends[..3])) else {
            return plan_err!("an ASOF JOIN needs ON, USING or MATCH_CONDITION");
        };
        let kind = |default| if kind.is_empty() { text(default) } else { text(&kind.join(" ")) };
        if !self.is(end, &["MATCH_CONDITION"]) {
            let keyword = Token::make_keyword("MATCH_CONDITION");
            self.replace(end..end, [keyword, Token::LParen, kind("INNER"), Token::RParen]);
        } else if self.0.get(end + 1).is_some_and(|next| next.token == Token::LParen) {
            self.replace(end + 2..end + 2, [kind("LEFT"), Token::make_keyword("OR")]);
        }
        self.replace(start..join, [Token::make_keyword("ASOF")]);
        Ok(start)
    }

    fn nearest(&mut self, at: usize) {
        let by = at + if self.is(at + 1, &["BY"]) { 1 } else { 2 };
        if self.is(by, &["BY"]) && self.is(by + 1, &["DISTANCE", "SIMILARITY"]) {
            let start = at - usize::from(at > 0 && self.is(at - 1, &["EXACT", "APPROX"]));
            let one = Token::Number("1".into(), false);
            let count = if by == at + 1 { one } else { self.0[at + 1].token.clone() };
            let [on, or] = ["ON", "OR"].map(Token::make_keyword);
            let order = text(&self.word(by + 1));
            self.replace(
                start..by + 2,
                [on, Token::LParen, order, Token::Comma, count, Token::RParen, or],
            );
        }
    }

    /// Whether a query starts with the `FROM` at this place, and has no `SELECT` after it.
    fn lacks_select(&self, from: usize) -> bool {
        let (mut depth, mut first) = (0_usize, from);
        while let Some(before) = first.checked_sub(1) {
            match self.0[before].token {
                Token::RParen => depth += 1,
                Token::LParen if depth == 0 => break,
                Token::LParen => depth -= 1,
                _ if depth > 0 => {}
                _ if self.is(before, &["SELECT", "DELETE", "FROM"]) => return false,
                _ if self.is(before, &SET_OPERATORS) => break,
                _ => {}
            }
            first = before;
        }
        let next = self.find(from, &[&SET_OPERATORS[..], &["SELECT"]].concat());
        self.is(first, &["FROM", "WITH", "EXPLAIN", "CREATE", "INSERT", "ALL", "DISTINCT"])
            && !next.is_some_and(|next| self.is(next, &["SELECT"]))
    }
}

/// Returns `None` if it has nothing to respell.
pub(crate) fn respelled(mut written: Vec<TokenWithSpan>) -> Result<Option<Vec<TokenWithSpan>>> {
    written.retain(|own| !matches!(own.token, Token::Whitespace(_)));
    let (mut tokens, mut at) = (Tokens(written.clone()), 0);
    while at < tokens.0.len() {
        let follows = |word| at > 0 && tokens.is(at - 1, &[word]);
        let is_modifier = follows("BETWEEN") && !tokens.is(at + 1, &["AND"]);
        match tokens.word(at).as_str() {
            "ASOF" => at = tokens.as_of(at)?,
            "NEAREST" => tokens.nearest(at),
            "SYMMETRIC" if is_modifier => {
                tokens.replace(at..at + 1, [Token::make_word(SYMMETRIC, None), Token::Plus]);
            }
            "ASYMMETRIC" if is_modifier => tokens.replace(at..at + 1, []),
            // It only asks for a way to compute the rows.
            "MATERIALIZED" if follows("AS") => tokens.replace(at..at + 1, []),
            "MATERIALIZED" if follows("NOT") => tokens.replace(at - 1..at + 1, []),
            "FROM" if tokens.lacks_select(at) => {
                tokens.replace(at..at, [Token::make_keyword("SELECT"), Token::Mul]);
            }
            _ => {}
        }
        at += 1;
    }
    Ok((tokens.0 != written).then_some(tokens.0))
}
