//! A position among tokens.

use std::ops::Range;

use super::lexer::{Lexeme, Token};
use crate::dataflow::fault::{Checked, Fault, Span};

/// How deep expressions and types may nest.
pub(super) const MAX_NESTING: usize = 200;

/// Of columns, arguments or parameters. DataFusion's planning is quadratic in these.
const MAX_ITEMS: usize = 5000;

pub(super) struct Cursor<'a> {
    pub lexemes: &'a [Lexeme],
    pub at: usize,
    pub depth: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(lexemes: &'a [Lexeme], at: usize) -> Self {
        Self { lexemes, at, depth: 0 }
    }

    pub fn peek(&self, ahead: usize) -> Option<&'a Token> {
        self.lexemes.get(self.at + ahead).map(|lexeme| &lexeme.token)
    }

    pub fn is(&self, ahead: usize, symbol: &str) -> bool {
        matches!(self.peek(ahead), Some(Token::Symbol(found)) if found == symbol)
    }

    pub fn take(&mut self, symbol: &str) -> bool {
        let found = self.is(0, symbol);
        self.at += usize::from(found);
        found
    }

    pub fn take_word(&mut self, word: &str) -> bool {
        let found = matches!(self.peek(0), Some(Token::Word(found)) if found == word);
        self.at += usize::from(found);
        found
    }

    pub fn expect(&mut self, symbol: &str) -> Checked<()> {
        if self.take(symbol) { Ok(()) } else { self.expected(&format!("'{symbol}'")) }
    }

    pub fn name(&mut self, what: &str) -> Checked<String> {
        let Some(Token::Word(name) | Token::Braced(name)) = self.peek(0) else {
            return self.expected(what);
        };
        self.at += 1;
        Ok(name.clone())
    }

    /// Of the next token, or else of the last.
    pub fn span(&self) -> Span {
        self.lexemes.get(self.at).or(self.lexemes.last()).map_or(0..0, |lexeme| lexeme.span.clone())
    }

    /// From `start` to the end of the last token that was taken.
    pub fn since(&self, start: &Span) -> Span {
        start.start..self.lexemes[..self.at].last().map_or(0, |last| last.span.end).max(start.end)
    }

    pub fn expected<T>(&self, what: &str) -> Checked<T> {
        let found = match self.peek(0) {
            None => "the end of the script".into(),
            Some(Token::Text(_)) => "a string".into(),
            Some(
                Token::Word(text) | Token::Braced(text) | Token::Number(text) | Token::Symbol(text),
            ) => format!("'{text}'"),
        };
        Err(Fault::new(format!("expected {what}, found {found}")).at(self.span()))
    }

    pub fn too_deep<T>(&self) -> Checked<T> {
        Err(Fault::new(format!("this is nested deeper than the limit of {MAX_NESTING}"))
            .at(self.span()))
    }

    #[recursive::recursive]
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Checked<T>) -> Checked<T> {
        if self.depth >= MAX_NESTING {
            return self.too_deep();
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// Items with commas between them, up to and including `closer`.
    pub fn list<T>(
        &mut self,
        closer: &str,
        mut item: impl FnMut(&mut Self) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        let mut items = vec![];
        while !self.take(closer) {
            if !items.is_empty() && !self.take(",") {
                return self.expected(&format!("',' or '{closer}'"));
            }
            if items.len() == MAX_ITEMS {
                return Err(Fault::new(format!(
                    "this list is longer than the limit of {MAX_ITEMS} items"
                ))
                .at(self.span()));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Passes over a pair of parentheses. Returns the tokens after the first, with the second.
    pub fn skip_parentheses(&mut self) -> Checked<Range<usize>> {
        let opener = self.span();
        self.expect("(")?;
        let (start, mut open) = (self.at, 1usize);
        while open > 0 {
            if self.peek(0).is_none() || self.is(0, "~>") {
                return Err(Fault::new("this ( is never closed").at(opener));
            }
            open = open + usize::from(self.is(0, "(")) - usize::from(self.is(0, ")"));
            self.at += 1;
        }
        Ok(start..self.at)
    }
}
