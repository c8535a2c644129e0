//! The prompt on a terminal.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{DescribeTable, LogicalPlan};
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{Behavior, CompletionType, Config, Editor};

use crate::front_end::without_secrets;
use crate::program::completion::Names;
use crate::program::failure::{self, interruptible};
use crate::program::notices::say;
use crate::program::shell::Shell;
use crate::program::signals;

const HISTORY_FILE: &str = ".bjoin_history";
const HISTORY_ENTRIES: usize = 1000;
const HELP: &str = "\
A statement may span lines, and runs at its semicolon. Tab completes tables and columns.

.help         \\?         this help
.tables       \\dt        the tables
.schema NAME  \\d NAME    a table's columns
.quit         \\q         leaves, as Ctrl-D does

SELECT * FROM 'file.csv';       reads a file
COPY (…) TO 'file.parquet';     writes one
SELECT /*+ BROADCAST(t) */ …    picks the side of a join that is held";
const TABLES: &str = "SELECT table_name FROM information_schema.tables \
    WHERE table_schema <> 'information_schema' ORDER BY table_name";

enum Command<'a> {
    Help,
    Tables,
    Columns(&'a str),
    Quit,
    Unknown,
}

impl<'a> Command<'a> {
    /// `None` for SQL.
    fn of(line: &'a str) -> Option<Self> {
        let line = line.trim().trim_end_matches(';').trim_end();
        let (word, name) = line.split_once(' ').unwrap_or((line, ""));
        Some(match (word.to_lowercase().as_str(), name.trim()) {
            (".quit" | ".exit" | ".q" | "\\q" | "\\quit" | "quit" | "exit", "") => Self::Quit,
            (".help" | ".h" | "\\?" | "\\h" | "\\help" | "help", _) => Self::Help,
            (".tables" | ".schema" | "\\d" | "\\dt" | "\\tables", "") => Self::Tables,
            (".schema" | "\\d", name) => Self::Columns(name),
            _ if word.starts_with(['.', '\\']) => Self::Unknown,
            _ => return None,
        })
    }
}

async fn show_columns(shell: &Shell, table: &str) -> Result<()> {
    let context = &shell.session.context;
    let schema = context.table_provider(table).await?.schema();
    let output_schema = Arc::new(LogicalPlan::describe_schema().try_into()?);
    let plan = LogicalPlan::DescribeTable(DescribeTable { schema, output_schema });
    shell.show(context.execute_logical_plan(plan).await?).await
}

/// It outlives a statement that fails or is cancelled.
pub async fn run(shell: &Shell) -> Result<()> {
    let broken = |cause| exec_datafusion_err!("cannot use the terminal: {cause}");
    // Standard output may be a file, which is to hold results only.
    let config = Config::builder()
        .behavior(Behavior::PreferTerm)
        .completion_type(CompletionType::List)
        .max_history_size(HISTORY_ENTRIES);
    let mut editor = Editor::<Names, DefaultHistory>::with_config(config.map_err(broken)?.build())
        .map_err(broken)?;
    // The prompt works as well without a history file.
    let history = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    _ = history.as_ref().map(|path| editor.load_history(path));
    if !shell.is_quiet {
        say(concat!(
            "bjoin ",
            env!("CARGO_PKG_VERSION"),
            ". End a statement with ; and leave with \\q or Ctrl-D. \\? shows help."
        ));
    }

    let mut typed = String::new();
    loop {
        editor.set_helper(Some(Names::of(&shell.session.context).await));
        let line = match editor.readline(if typed.is_empty() { "bjoin> " } else { "   ..> " }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                typed.clear();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(cause) => return Err(broken(cause)),
        };
        let command = Command::of(&line).filter(|_| typed.is_empty());
        typed += &line;
        typed.push('\n');
        if command.is_none() && shell.session.is_unfinished(&typed) {
            continue;
        }
        let script = std::mem::take(&mut typed);
        let may_hold_keys = ["secret", "access_key", "token"]
            .iter()
            .any(|word| script.to_lowercase().contains(word))
            && script.to_lowercase().contains("options");
        if !may_hold_keys {
            _ = editor.add_history_entry(without_secrets(script.trim()));
        }
        _ = history.as_ref().map(|path| editor.append_history(path));
        let outcome = match command {
            None => interruptible(shell.run_script(&script)).await,
            Some(Command::Quit) => return Ok(()),
            Some(Command::Help) => {
                say(HELP);
                Ok(())
            }
            Some(Command::Tables) => shell.run_script(TABLES).await,
            Some(Command::Columns(table)) => show_columns(shell, table).await,
            Some(Command::Unknown) => {
                exec_err!("there is no command {}; .help lists them", line.trim())
            }
        };
        match outcome {
            Err(error) if failure::is_closed_pipe(&error) || signals::exit_status().is_some() => {
                return Err(error);
            }
            Err(error) => failure::report(&error),
            Ok(()) => {}
        }
    }
}
