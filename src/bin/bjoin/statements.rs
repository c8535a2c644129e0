//! Cuts a script into statements.

use std::ops::Range;
use std::path::Path;

use datafusion::common::config::Dialect;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::sql::sqlparser::dialect::{GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

pub fn read_script(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path)
        .map_err(|cause| exec_datafusion_err!("cannot read {}: {cause}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

pub struct Split {
    /// Each includes its semicolon.
    pub complete: Vec<Range<usize>>,
    /// Where a last statement without a semicolon starts.
    pub unfinished: Option<usize>,
}

/// Semicolons inside strings and comments do not count, and neither do empty statements.
pub fn split(script: &str, dialect: Dialect) -> Split {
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
    let (mut complete, mut start) = (vec![], None);
    for next in &tokens {
        match next.token {
            Token::SemiColon => {
                complete.extend(start.take().map(|start| start..offset_of(next.span.end)))
            }
            Token::Whitespace(_) => {}
            _ => _ = start.get_or_insert_with(|| offset_of(next.span.start)),
        }
    }
    let after_tokens = tokens.last().map_or(0, |last| offset_of(last.span.end));
    Split { complete, unfinished: start.or(is_cut_short.then_some(after_tokens)) }
}
