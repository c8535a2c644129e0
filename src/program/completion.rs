//! What the Tab key offers: tables and their columns.

use std::collections::BTreeSet;

use datafusion::common::utils::quote_identifier;
use datafusion::prelude::SessionContext;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

#[derive(Default)]
pub struct Names {
    tables: BTreeSet<String>,
    columns: BTreeSet<String>,
}

impl Names {
    pub async fn of(context: &SessionContext) -> Self {
        let (mut names, defaults) =
            (Self::default(), context.copied_config().options().catalog.clone());
        let schema = context
            .catalog(&defaults.default_catalog)
            .and_then(|catalog| catalog.schema(&defaults.default_schema));
        let Some(schema) = schema else { return names };
        for name in schema.table_names() {
            if let Ok(Some(table)) = schema.table(&name).await {
                names
                    .columns
                    .extend(table.schema().fields().iter().map(|field| field.name().clone()));
            }
            names.tables.insert(name);
        }
        names
    }
}

impl Completer for Names {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let typed = &line[..at];
        let start = match typed.rfind('"').filter(|_| typed.matches('"').count() % 2 == 1) {
            Some(quote) => quote,
            None => {
                typed.trim_end_matches(|last: char| last.is_alphanumeric() || last == '_').len()
            }
        };
        let (before, prefix) = (
            typed[..start].trim_end().to_lowercase(),
            typed[start..].trim_start_matches('"').to_lowercase(),
        );
        let wants_table = ["from", "join", "describe"].iter().any(|word| before.ends_with(word));
        let tables = self.tables.iter().filter(|_| !before.ends_with('.'));
        let names: BTreeSet<&String> =
            tables.chain(self.columns.iter().filter(|_| !wants_table)).collect();
        // In the margin of a pasted statement, a tab is no request.
        let fitting = names
            .into_iter()
            .filter(|name| name.to_lowercase().starts_with(&prefix) && !typed.trim().is_empty());
        Ok((start, fitting.map(|name| quote_identifier(name).into()).collect()))
    }
}

impl Hinter for Names {
    type Hint = String;
}

impl Highlighter for Names {}
impl Validator for Names {}
impl Helper for Names {}
