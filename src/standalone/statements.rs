//! Cuts a script into statements.

use std::ops::Range;

use datafusion::common::config::Dialect;
use datafusion::sql::sqlparser::dialect::{GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

pub struct Split {
    /// Each includes its semicolon.
    pub complete: Vec<Range<usize>>,
    /// Where a last statement without a semicolon starts.
    pub unfinished: Option<usize>,
}

/// Semicolons inside strings and comments do not count, and neither do empty statements.
pub fn split(script: &str, dialect: Dialect) -> Split {
    let (tokens, is_cut_short) = tokens(script, dialect);
    let (mut complete, mut start) = (vec![], None);
    for (token, span) in &tokens {
        match token {
            Token::SemiColon => complete.extend(start.take().map(|start| start..span.end)),
            Token::Whitespace(_) => {}
            _ => _ = start.get_or_insert(span.start),
        }
    }
    let after_tokens = tokens.last().map_or(0, |(_, span)| span.end);
    Split { complete, unfinished: start.or(is_cut_short.then_some(after_tokens)) }
}

/// The tokens with their bytes, and whether they stop at a fault such as an open string.
pub fn tokens(script: &str, dialect: Dialect) -> (Vec<(Token, Range<usize>)>, bool) {
    let dialect = dialect_from_str(dialect).unwrap_or_else(|| Box::new(GenericDialect));
    let mut tokens = vec![];
    let is_cut_short = Tokenizer::new(dialect.as_ref(), script)
        .tokenize_with_location_into_buf(&mut tokens)
        .is_err();
    let (mut here, mut offset) = (Location::new(1, 1), 0);
    let mut offset_of = |wanted: Location| {
        while here < wanted
            && let Some(next) = script[offset..].chars().next()
        {
            offset += next.len_utf8();
            here = if next == '\n' {
                Location::new(here.line + 1, 1)
            } else {
                Location::new(here.line, here.column + 1)
            };
        }
        offset
    };
    let tokens = tokens
        .into_iter()
        .map(|next| (next.token, offset_of(next.span.start)..offset_of(next.span.end)));
    (tokens.collect(), is_cut_short)
}
