//! The end of a `COPY … TO`, as DuckDB and `psql` spell it.

use datafusion::common::config::Dialect;
use datafusion::common::{Result, plan_err};
use datafusion::sql::parser::CopyToStatement;
use datafusion::sql::sqlparser::ast::Value;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::statements::tokens;
use crate::files::write::draft::STANDARD_OUTPUT;

pub(super) struct Ending {
    /// The statement without what DataFusion's parser would refuse.
    pub sql: String,
    target: String,
    options: Vec<(String, String)>,
}

fn text_of(token: &Token) -> Option<&str> {
    match token {
        Token::Word(word) => Some(&word.value),
        Token::SingleQuotedString(text)
        | Token::EscapedStringLiteral(text)
        | Token::Number(text, _) => Some(text),
        _ => None,
    }
}

impl Ending {
    /// `None` unless the statement is a `COPY`, or explains one.
    pub fn of(sql: &str, dialect: Dialect) -> Result<Option<Self>> {
        if !sql.to_uppercase().contains("COPY") {
            return Ok(None);
        }
        let (mut tokens, is_cut_short) = tokens(sql, dialect);
        tokens.retain(|(token, _)| !matches!(token, Token::Whitespace(_) | Token::SemiColon));
        let keyword = |at: usize| match tokens.get(at) {
            Some((Token::Word(word), _)) => word.keyword,
            _ => Keyword::NoKeyword,
        };
        let copy = match keyword(0) {
            Keyword::EXPLAIN => (1..tokens.len())
                .take_while(|&at| keyword(at) != Keyword::SELECT)
                .find(|&at| keyword(at) == Keyword::COPY),
            first => (first == Keyword::COPY).then_some(0),
        };
        let mut depth = 0;
        let to = (0..tokens.len()).find(|&at| {
            depth +=
                i32::from(tokens[at].0 == Token::LParen) - i32::from(tokens[at].0 == Token::RParen);
            depth == 0 && keyword(at) == Keyword::TO
        });
        let Some(to) = to.filter(|_| copy.is_some() && !is_cut_short) else {
            return Ok(None);
        };
        let Some((token, place)) = tokens.get(to + 1) else { return Ok(None) };
        let target = match text_of(token) {
            Some(name)
                if name == "-"
                    || matches!(token, Token::Word(_)) && name.eq_ignore_ascii_case("stdout") =>
            {
                STANDARD_OUTPUT
            }
            Some(name) => name,
            None => return Ok(None),
        };
        let is_native =
            matches!(keyword(to + 2), Keyword::STORED | Keyword::OPTIONS | Keyword::PARTITIONED);
        let (rest, options) = match is_native {
            true => (&sql[place.end..], vec![]),
            false => ("", options(tokens[to + 2..].iter().map(|(token, _)| token))?),
        };
        Ok(Some(Self {
            sql: [&sql[..place.start], "''", rest].concat(),
            target: target.into(),
            options,
        }))
    }

    pub fn restore(self, copy: &mut CopyToStatement) {
        copy.target = self.target;
        for (key, value) in self.options {
            match key.as_str() {
                "format" => copy.stored_as = Some(value),
                _ => copy.options.push((key, Value::SingleQuotedString(value))),
            }
        }
    }
}

/// `(FORMAT csv, HEADER)` or `WITH CSV HEADER`, under DataFusion's names.
fn options<'a>(tokens: impl Iterator<Item = &'a Token>) -> Result<Vec<(String, String)>> {
    let is_filler =
        |word: &&str| ["with", "as"].iter().any(|filler| word.eq_ignore_ascii_case(filler));
    let (mut words, mut options) =
        (tokens.filter_map(text_of).filter(|word| !is_filler(word)).peekable(), vec![]);
    while let Some(word) = words.next() {
        let key = word.to_ascii_lowercase();
        let mut switch = || {
            let is =
                |word: &str, among: [&str; 3]| among.iter().any(|it| word.eq_ignore_ascii_case(it));
            let is_off = |word: &str| is(word, ["false", "off", "0"]);
            words
                .next_if(|word| is_off(word) || is(word, ["true", "on", "1"]))
                .is_none_or(|word| !is_off(word))
                .to_string()
        };
        let (key, value) = match key.as_str() {
            "csv" => ("format", key.clone()),
            "header" => ("has_header", switch()),
            "guard_formulas" => ("guard_formulas", switch()),
            other => {
                let Some(value) = words.next() else {
                    return plan_err!("COPY's option {word} needs a value");
                };
                match other {
                    "delimiter" | "delim" | "sep" => ("delimiter", value.replace(r"\t", "\t")),
                    "null" | "nullstr" => ("null_value", value.into()),
                    _ => (other, value.into()),
                }
            }
        };
        options.push((key.into(), value));
    }
    Ok(options)
}
