//! Checks that a piece of SQL is one clause, so that it cannot change the query around it.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use datafusion_broadcast_join::datafusion;
use pyo3::prelude::*;

use crate::running::Error;

/// Within parentheses of ours, a text whose own are balanced cannot reach outside them.
#[pyfunction]
pub fn check_clause(name: &str, text: &str) -> PyResult<()> {
    let refuse = |problem: String| Error::new_err(format!("{name} is not valid SQL: {problem}"));
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize();
    let depth = tokens.map_err(|cause| refuse(cause.to_string()))?.iter().try_fold(
        0_usize,
        |depth, token| match token {
            Token::LParen => Some(depth + 1),
            Token::RParen => depth.checked_sub(1),
            Token::SemiColon => None,
            _ => Some(depth),
        },
    );
    match depth {
        Some(0) => Ok(()),
        _ => Err(refuse("it has a semicolon, or parentheses that do not match".into())),
    }
}
