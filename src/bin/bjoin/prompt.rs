//! The prompt on a terminal.

use datafusion::common::{Result, exec_datafusion_err};
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use crate::failure::{self, interruptible};
use crate::notices::say;
use crate::shell::Shell;

const HISTORY_FILE: &str = ".bjoin_history";
const HISTORY_ENTRIES: usize = 1000;

/// It outlives a statement that fails or is cancelled.
pub async fn run(shell: &Shell) -> Result<()> {
    let broken = |cause| exec_datafusion_err!("cannot use the terminal: {cause}");
    // Standard output may be a file, which is to hold results only.
    let config = Config::builder().behavior(Behavior::PreferTerm).max_history_size(HISTORY_ENTRIES);
    let mut editor = DefaultEditor::with_config(config.map_err(broken)?.build()).map_err(broken)?;
    // The prompt works as well without a history file.
    let history = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    _ = history.as_ref().map(|path| editor.load_history(path));
    if !shell.is_quiet {
        say(concat!(
            "bjoin ",
            env!("CARGO_PKG_VERSION"),
            ". End a statement with ; and leave with \\q or Ctrl-D."
        ));
    }

    let mut typed = String::new();
    loop {
        let line = match editor.readline(if typed.is_empty() { "bjoin> " } else { "   ..> " }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                typed.clear();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(cause) => return Err(broken(cause)),
        };
        if typed.is_empty() && matches!(line.trim().trim_end_matches(';'), "\\q" | "quit" | "exit")
        {
            return Ok(());
        }
        typed += &line;
        typed.push('\n');
        if shell.is_unfinished(&typed) {
            continue;
        }
        let script = std::mem::take(&mut typed);
        _ = editor.add_history_entry(script.trim());
        _ = history.as_ref().map(|path| editor.append_history(path));
        match interruptible(shell.run_script(&script)).await {
            Err(error) if failure::is_closed_pipe(&error) => return Err(error),
            Err(error) => failure::report(&error),
            Ok(()) => {}
        }
    }
}
