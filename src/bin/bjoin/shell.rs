//! The session, and the running of statements in it.

use std::io::{IsTerminal, stdin, stdout};
use std::time::Instant;

use datafusion::common::Result;
use datafusion::common::config::Dialect;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_broadcast_join::prelude::*;

use crate::arguments::{Arguments, Format};
use crate::failure;
use crate::print::print;
use crate::statements::split;

pub struct Shell {
    pub context: SessionContext,
    format: Format,
    quiet: bool,
}

impl Shell {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(bytes) = arguments.memory_limit {
            runtime = runtime.with_memory_limit(bytes, 1.0);
        }
        let state = SessionStateBuilder::new()
            .with_config(SessionConfig::from_env()?.with_information_schema(true))
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features()
            .with_broadcast_join()
            .build();
        let context = SessionContext::new_with_state(state).enable_url_table();
        Ok(Self { context, format: arguments.format, quiet: arguments.quiet })
    }

    fn dialect(&self) -> Dialect {
        self.context.state_ref().read().config_options().sql_parser.dialect
    }

    /// Stops at the first statement that fails.
    pub async fn run_script(&self, script: &str) -> Result<()> {
        match self.run_complete(script).await? {
            "" => Ok(()),
            last => self.run_statement(last).await,
        }
    }

    /// Runs the statements that end in a semicolon, and returns what follows them.
    async fn run_complete<'a>(&self, mut script: &'a str) -> Result<&'a str> {
        'split: loop {
            let dialect = self.dialect();
            let statements = split(script, dialect);
            for statement in statements.complete {
                self.run_statement(&script[statement.clone()]).await?;
                // Dialects differ in where a string ends.
                if self.dialect() != dialect {
                    script = &script[statement.end..];
                    continue 'split;
                }
            }
            return Ok(statements.unfinished.map_or("", |start| &script[start..]));
        }
    }

    /// On a terminal this is a prompt, which outlives a failed statement.
    pub async fn run_standard_input(&self) -> Result<()> {
        if !stdin().is_terminal() {
            return self.run_script(&std::io::read_to_string(stdin())?).await;
        }
        let mut typed = String::new();
        loop {
            eprint!("{}", if typed.is_empty() { "bjoin> " } else { "   ..> " });
            if stdin().read_line(&mut typed)? == 0
                || matches!(typed.trim(), "\\q" | "quit" | "exit")
            {
                return Ok(());
            }
            typed = self
                .run_complete(&typed)
                .await
                .inspect_err(failure::report)
                .unwrap_or_default()
                .into();
        }
    }

    async fn run_statement(&self, sql: &str) -> Result<()> {
        let start = Instant::now();
        let (frame, warnings) = self.context.sql_with_hint_warnings(sql).await?;
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        print(frame.execute_stream().await?, self.format, stdout()).await?;
        if !self.quiet {
            eprintln!("Elapsed {:.6} seconds.", start.elapsed().as_secs_f64());
        }
        Ok(())
    }
}
