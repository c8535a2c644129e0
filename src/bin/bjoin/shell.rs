//! The session, and the running of statements in it.

use std::sync::Arc;
use std::time::Instant;

use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion_broadcast_join::prelude::*;

use crate::arguments::{Arguments, Format};
use crate::files::Files;
use crate::notices::{Progress, Results, say};
use crate::print::print;
use crate::statements::split;
use crate::{cluster, letter_case};

pub struct Shell {
    pub context: SessionContext,
    pub files: Arc<Files>,
    pub format: Format,
    pub is_quiet: bool,
    scheduler: Option<String>,
}

impl Shell {
    pub async fn new(arguments: &Arguments) -> Result<Self> {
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
        let scheduler = arguments.cluster.as_ref().map(ToString::to_string);
        let context = match &scheduler {
            Some(scheduler) => cluster::connect(state, scheduler).await?,
            None => SessionContext::new_with_state(state),
        };
        let files = Arc::new(Files::new(&context, &arguments.read_options));
        let catalogs = Arc::clone(context.state().catalog_list());
        context.register_catalog_list(Arc::new(DynamicFileCatalog::new(
            catalogs,
            Arc::clone(&files) as _,
        )));
        Ok(Self { context, files, format: arguments.format, is_quiet: arguments.quiet, scheduler })
    }

    fn dialect(&self) -> Dialect {
        self.context.state_ref().read().config_options().sql_parser.dialect
    }

    /// Whether the last statement lacks its semicolon.
    pub fn is_unfinished(&self, script: &str) -> bool {
        split(script, self.dialect()).unfinished.is_some()
    }

    /// Stops at the first statement that fails.
    pub async fn run_script(&self, mut script: &str) -> Result<()> {
        'split: loop {
            let dialect = self.dialect();
            let statements = split(script, dialect);
            let last = statements.unfinished.map(|start| start..script.len());
            for statement in statements.complete.into_iter().chain(last) {
                self.run_statement(&script[statement.clone()]).await?;
                // Dialects differ in where a string ends.
                if self.dialect() != dialect {
                    script = &script[statement.end..];
                    continue 'split;
                }
            }
            return Ok(());
        }
    }

    async fn run_statement(&self, sql: &str) -> Result<()> {
        let (start, progress) = (Instant::now(), Progress::start());
        self.watched(async {
            print(rows_of(self.plan(sql).await?).await?, self.format, Results).await
        })
        .await?;
        drop(progress);
        if !self.is_quiet {
            say(&format!("Elapsed {:.6} seconds.", start.elapsed().as_secs_f64()));
        }
        Ok(())
    }

    /// Fails where the work would wait for ever on a cluster without executors.
    pub async fn watched(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        match &self.scheduler {
            Some(scheduler) => cluster::while_it_has_executors(scheduler, work).await,
            None => work.await,
        }
    }

    async fn plan(&self, sql: &str) -> Result<DataFrame> {
        self.files.set_statement(sql);
        let (mut tried, mut errors) = (vec![sql.to_owned()], vec![]);
        loop {
            let sql = &tried[errors.len()];
            let error = match self.context.sql_with_hints(sql).await {
                Ok(frame) => return Ok(frame),
                Err(error) => error,
            };
            match letter_case::corrected(sql, self.dialect(), &error)
                .filter(|sql| !tried.contains(sql))
            {
                Some(corrected) => tried.push(corrected),
                // A correction has hit a keyword.
                None if matches!(error.find_root(), DataFusionError::SQL(..)) => {
                    return Err(errors.pop().unwrap_or(error));
                }
                None => return Err(error),
            }
            errors.push(error);
        }
    }
}

/// Starts a query, with its progress shown.
pub async fn rows_of(frame: DataFrame) -> Result<SendableRecordBatchStream> {
    let (context, plan) = (Arc::new(frame.task_ctx()), frame.create_physical_plan().await?);
    Progress::follow(&plan);
    execute_stream(plan, context)
}
