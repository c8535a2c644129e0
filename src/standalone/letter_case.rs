//! Lets `"Unit Price"` find the header that became `unit price`, and `name` a Parquet file's `Name`.

use datafusion::common::config::Dialect;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, DataFusionError, SchemaError};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::statements::tokens;

/// If `error` is about a column that differs from one other only in letter case, the statement
/// with that column's case.
pub fn corrected(sql: &str, dialect: Dialect, error: &DataFusionError) -> Option<String> {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else { return None };
    let SchemaError::FieldNotFound { field, valid_fields } = cause.as_ref() else { return None };
    let table = field.relation.as_ref().map(|relation| relation.table().to_lowercase());
    let in_table = |valid: &&Column| {
        table.is_none() || table == valid.relation.as_ref().map(|own| own.table().to_lowercase())
    };
    let mut alike = valid_fields
        .iter()
        .filter(in_table)
        .filter(|valid| valid.name.to_lowercase() == field.name.to_lowercase());
    let real = alike.next().filter(|first| alike.all(|other| other.name == first.name));
    // The error does not list the columns of an outer query, so their case is taken as it is written.
    let is_outer = table.is_some() && !valid_fields.iter().any(|valid| in_table(&valid));
    if real.is_none() && !is_outer {
        return None;
    }

    let (mut tokens, _) = tokens(sql, dialect);
    tokens.retain(|(token, _)| !matches!(token, Token::Whitespace(_)));
    let token = |at: Option<usize>| Some(&tokens.get(at?)?.0);
    let mut corrected = sql.to_owned();
    for (at, (next, span)) in tokens.iter().enumerate().rev() {
        let Token::Word(word) = next else { continue };
        let name = if word.quote_style.is_some() {
            word.value.clone()
        } else {
            word.value.to_ascii_lowercase()
        };
        let own_table = match (token(at.checked_sub(2)), token(at.checked_sub(1))) {
            (Some(Token::Word(table)), Some(Token::Period)) => Some(table.value.to_lowercase()),
            _ => None,
        };
        let is_column = !matches!(token(Some(at + 1)), Some(Token::LParen | Token::Period));
        let real = real.map_or(&word.value, |column| &column.name);
        if is_column && name == field.name && own_table == table && *real != name {
            corrected.replace_range(span.clone(), &Ident::with_quote('"', real).to_string());
        }
    }
    (corrected != sql).then_some(corrected)
}

/// The error for a sort key's unknown column, which DataFusion notices only when the plan is run.
pub fn unknown_sort_column(plan: &LogicalPlan) -> Option<DataFusionError> {
    let checked = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Sort(sort) = node {
            for column in sort.expr.iter().flat_map(|key| key.expr.column_refs()) {
                sort.input.schema().qualified_field_from_column(column)?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    });
    checked.err()
}
