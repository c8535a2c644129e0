//! Reads the `/*+ ... */` comments. The SQL parser keeps them in some dialects only.

use std::collections::HashMap;
use std::fmt::Display;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{
    Location, Token, TokenWithSpan, Tokenizer, Whitespace,
};

use super::HintWarning;

pub(super) struct Hint {
    pub name: String,
    pub parameters: Vec<Parameter>,
}

pub(super) struct Parameter {
    pub value: Value,
    pub at: Location,
}

pub(super) enum Value {
    /// The parts of a dotted name.
    Name(Vec<String>),
    Number,
    Other,
}

pub(super) fn malformed(at: Location, problem: impl Display) -> DataFusionError {
    let message = format!("malformed hint at line {}, column {}: {problem}", at.line, at.column);
    DataFusionError::SQL(Box::new(ParserError::ParserError(message)), None)
}

/// The hints of each `SELECT`, by the position of that keyword.
pub(super) fn read_hints(
    sql: &str,
    dialect: &dyn Dialect,
    warnings: &mut Vec<HintWarning>,
) -> Result<HashMap<Location, Vec<Hint>>> {
    let mut hints: HashMap<Location, Vec<Hint>> = HashMap::new();
    if !sql.contains("/*+") {
        return Ok(hints);
    }
    let mut select = None;
    for TokenWithSpan { token, span } in
        Tokenizer::new(dialect, sql).tokenize_with_location().map_err(ParserError::from)?
    {
        match token {
            Token::Whitespace(Whitespace::MultiLineComment(comment)) => {
                match (comment.strip_prefix('+'), select) {
                    (Some(body), Some(select)) => hints
                        .entry(select)
                        .or_default()
                        .extend(Block::new(body, span.start)?.hints()?),
                    (Some(body), None) => warnings
                        .push(HintWarning::new(body.trim(), "a hint must directly follow SELECT")),
                    (None, _) => {}
                }
            }
            Token::Whitespace(_) => {}
            Token::Word(word) if word.keyword == Keyword::SELECT => select = Some(span.start),
            _ => select = None,
        }
    }
    Ok(hints)
}

/// The tokens of one comment, with their positions in the statement.
struct Block {
    /// The next one is last.
    tokens: Vec<(Token, Location)>,
    end: Location,
}

impl Block {
    fn new(body: &str, opener: Location) -> Result<Self> {
        let in_statement = |at: Location| match at.line {
            0 | 1 => Location::new(opener.line, opener.column + "/*".len() as u64 + at.column),
            line => Location::new(opener.line + line - 1, at.column),
        };
        let tokens = Tokenizer::new(&GenericDialect, body).tokenize_with_location();
        let tokens =
            tokens.map_err(|error| malformed(in_statement(error.location), error.message))?;
        let end = in_statement(tokens.last().map_or(Location::new(1, 1), |last| last.span.end));
        let meaningful =
            tokens.into_iter().rev().filter(|next| !matches!(next.token, Token::Whitespace(_)));
        Ok(Self {
            tokens: meaningful.map(|next| (next.token, in_statement(next.span.start))).collect(),
            end,
        })
    }

    fn position(&self) -> Location {
        self.tokens.last().map_or(self.end, |(_, at)| *at)
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        let found =
            self.tokens.last().map_or("the end of the hint".into(), |(token, _)| token.to_string());
        Err(malformed(self.position(), format_args!("expected {what}, found {found}")))
    }

    fn take(&mut self, wanted: Token) -> bool {
        self.tokens.pop_if(|(token, _)| *token == wanted).is_some()
    }

    fn word(&mut self, what: &str) -> Result<String> {
        match self.tokens.pop_if(|(token, _)| matches!(token, Token::Word(_))) {
            Some((Token::Word(word), _)) => Ok(word.value),
            _ => self.expected(what),
        }
    }

    fn hints(mut self) -> Result<Vec<Hint>> {
        let mut hints = vec![self.hint()?];
        while !self.tokens.is_empty() {
            self.take(Token::Comma);
            hints.push(self.hint()?);
        }
        Ok(hints)
    }

    fn hint(&mut self) -> Result<Hint> {
        let mut hint = Hint { name: self.word("the name of a hint")?, parameters: vec![] };
        if !self.take(Token::LParen) {
            return Ok(hint);
        }
        loop {
            hint.parameters.push(Parameter { at: self.position(), value: self.value()? });
            if self.take(Token::RParen) {
                return Ok(hint);
            }
            if !self.take(Token::Comma) {
                return self.expected("a comma or )");
            }
        }
    }

    fn value(&mut self) -> Result<Value> {
        let is_signed = self.take(Token::Minus);
        let value = match self.tokens.last().map(|(token, _)| token) {
            Some(Token::Number(..)) => Value::Number,
            _ if is_signed => return self.expected("a number"),
            Some(Token::SingleQuotedString(name)) => Value::Name(vec![name.clone()]),
            Some(Token::LParen) => return self.skip_parentheses(),
            _ => return self.name_or_call(),
        };
        self.tokens.pop();
        Ok(value)
    }

    fn name_or_call(&mut self) -> Result<Value> {
        let mut parts = vec![self.word("a parameter")?];
        while self.take(Token::Period) {
            parts.push(self.word("a name")?);
        }
        match self.tokens.last() {
            Some((Token::LParen, _)) => self.skip_parentheses(),
            _ => Ok(Value::Name(parts)),
        }
    }

    fn skip_parentheses(&mut self) -> Result<Value> {
        let mut depth = 0;
        while let Some((token, _)) = self.tokens.pop() {
            depth += i64::from(token == Token::LParen) - i64::from(token == Token::RParen);
            if depth == 0 {
                return Ok(Value::Other);
            }
        }
        self.expected(")")
    }
}
