//! A session that is ours alone, as the shell's is: it reads files by name, and corrects DataFusion's traps.

mod copy;
mod copy_format;
mod copy_rows;
mod copy_syntax;
mod explain;
mod fresh;
mod letter_case;
mod quoted_paths;
mod statements;

use std::sync::Arc;

use copy::Copying;
use copy_format::Format;
use copy_syntax::Ending;
use datafusion::catalog::{DynamicFileCatalog, TableProvider};
use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
pub use explain::plan_text;
use fresh::Definition;
use parking_lot::Mutex;
use quoted_paths::{QuotedPaths, SignedUrls};

use crate::files::Files;
use crate::files::locate::location::refuse_table_with_log;
use crate::files::locate::selection::Selection;
use crate::files::locate::stores::Stores;
use crate::files::options::{Purpose, ReadOption};
use crate::files::scan::listing::INT96_UNIT;
use crate::files::write::formulas::guard_formulas;
use crate::functions;
use crate::hint::Parameters;
use crate::hint::{Planned, parse_statement, plan_statement};
use crate::options::BroadcastJoinOptions;
use crate::secrets::shown_url;
use crate::session::{SessionStateBuilderExt, current_state};

#[derive(Default)]
#[doc(hidden)]
pub struct Settings {
    pub read_options: Vec<ReadOption>,
    pub guards_formulas: bool,
}

#[doc(hidden)]
pub struct Standalone {
    pub context: SessionContext,
    paths: Arc<QuotedPaths>,
    definitions: Mutex<Vec<Definition>>,
    guards_formulas: bool,
}

impl Standalone {
    /// For the context that [`Self::new`] takes.
    pub fn state(memory_limit: Option<usize>) -> Result<SessionState> {
        // A cached listing would never expire, and goes by its path alone.
        let stores = Arc::new(Stores::default());
        let mut runtime = RuntimeEnvBuilder::new()
            .with_object_store_registry(Arc::clone(&stores) as _)
            .with_object_list_cache_limit(0);
        if let Some(bytes) = memory_limit {
            runtime = runtime.with_memory_limit(bytes, 1.0);
        }
        let runtime = runtime.build_arc()?;
        stores.watch(&runtime);
        let mut config =
            SessionConfig::from_env()?.with_information_schema(true).with_extension(stores);
        config.options_mut().execution.parquet.coerce_int96.get_or_insert(INT96_UNIT.into());
        config
            .options_mut()
            .extensions
            .insert(BroadcastJoinOptions { corrections: true, ..Default::default() });
        let builder = SessionStateBuilder::new().with_config(config).with_runtime_env(runtime);
        let builder = builder.with_default_features().with_broadcast_join();
        let mut state =
            functions::supports().fold(builder, SessionStateBuilder::with_join_support).build();
        functions::register(&mut state)?;
        Ok(state)
    }

    pub fn new(
        context: SessionContext,
        Settings { read_options, guards_formulas }: Settings,
    ) -> Self {
        let files = Files { options: read_options, selection: None };
        let paths = Arc::new(QuotedPaths {
            session: context.state_weak_ref(),
            files,
            statement: Default::default(),
            signed: Default::default(),
            opened: Default::default(),
            spellings: Default::default(),
        });
        let catalogs = Arc::clone(context.state().catalog_list());
        context.register_catalog_list(Arc::new(DynamicFileCatalog::new(
            catalogs,
            Arc::clone(&paths) as _,
        )));
        Self { context, paths, definitions: Mutex::default(), guards_formulas }
    }

    /// `name` picks among the session's options. Those and `options` take the place of `defaults`.
    pub async fn read_with(
        &self,
        name: &str,
        path: &str,
        purpose: Purpose,
        defaults: &[String],
        options: &[String],
    ) -> Result<Arc<dyn TableProvider>> {
        let files = self.files_for(name, defaults, options)?;
        files.read(&self.context.state(), name, path, purpose).await
    }

    /// As [`Self::read_with`], for files that must lie below a root.
    pub async fn read_selection(
        &self,
        name: &str,
        selection: &Selection,
        purpose: Purpose,
        defaults: &[String],
    ) -> Result<Arc<dyn TableProvider>> {
        let files =
            Files { selection: Some(selection.clone()), ..self.files_for(name, defaults, &[])? };
        let first = selection.root.resolve(&selection.patterns[0])?;
        files.read(&self.context.state(), name, &first, purpose).await
    }

    pub(crate) fn files_for(
        &self,
        name: &str,
        defaults: &[String],
        options: &[String],
    ) -> Result<Files> {
        let told = options
            .iter()
            .try_fold(self.paths.files.clone(), |files, option| files.with_option(option))?;
        let is_open =
            |default: &&String| !told.options.iter().any(|own| own.overrides(name, default));
        defaults
            .iter()
            .filter(is_open)
            .try_fold(told.clone(), |files, option| files.with_option(option))
    }

    /// For rows that are about to be written as CSV or TSV.
    pub fn guarded(&self, rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
        if self.guards_formulas { guard_formulas(rows) } else { rows }
    }

    fn dialect(&self) -> Dialect {
        self.context.state_ref().read().config_options().sql_parser.dialect
    }

    /// Whether the last statement lacks its semicolon.
    pub fn is_unfinished(&self, script: &str) -> bool {
        statements::split(script, self.dialect()).unfinished.is_some()
    }

    /// Stops at the first statement that fails.
    pub async fn for_each_statement(
        &self,
        mut script: &str,
        mut run: impl AsyncFnMut(&str) -> Result<()>,
    ) -> Result<()> {
        'split: loop {
            let dialect = self.dialect();
            let statements = statements::split(script, dialect);
            let last = statements.unfinished.map(|start| start..script.len());
            for statement in statements.complete.into_iter().chain(last) {
                run(&script[statement.clone()]).await?;
                // Dialects differ in where a string ends.
                if self.dialect() != dialect {
                    script = &script[statement.end..];
                    continue 'split;
                }
            }
            return Ok(());
        }
    }

    /// Plans one statement. One that changes something is run too.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        self.sql_with(sql, &mut Parameters::default()).await
    }

    /// As [`Self::sql`], with values for the statement's placeholders.
    pub async fn sql_with(&self, sql: &str, parameters: &mut Parameters) -> Result<DataFrame> {
        self.forget_remote_files();
        self.refresh(sql).await?;
        self.sql_in_any_case(sql, parameters).await
    }

    /// An object may have been replaced by one of the same size within the same second.
    pub(crate) fn forget_remote_files(&self) {
        let stores = self.context.state_ref().read().config().get_extension::<Stores>();
        stores.inspect(|stores| stores.forget_remote_files());
    }

    /// Lets `"Name"` find the table that was given as `Name`, and so is called `name`.
    pub fn allow_spelling(&self, name: &str) {
        self.paths.spellings.lock().insert(name.into());
    }

    async fn sql_in_any_case(&self, sql: &str, parameters: &mut Parameters) -> Result<DataFrame> {
        sql.clone_into(&mut self.paths.statement.lock());
        let frame = self.sql_with_corrections(sql, parameters).await;
        self.paths.opened.lock().clear();
        frame
    }

    async fn sql_with_corrections(
        &self,
        sql: &str,
        parameters: &mut Parameters,
    ) -> Result<DataFrame> {
        // A statement that was cancelled has not cleared them.
        self.paths.opened.lock().clear();
        let (mut tried, mut errors) = (vec![sql.to_owned()], vec![]);
        loop {
            let sql = &tried[errors.len()];
            let mut bound = parameters.clone();
            let error = match self.sql_in_exact_case(sql, &mut bound).await {
                Ok(frame) => match letter_case::unknown_sort_column(frame.logical_plan()) {
                    Some(error)
                        if letter_case::corrected(sql, self.dialect(), &error).is_some() =>
                    {
                        error
                    }
                    _ => {
                        *parameters = bound;
                        return Ok(frame);
                    }
                },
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

    async fn sql_in_exact_case(&self, sql: &str, parameters: &mut Parameters) -> Result<DataFrame> {
        let (state, ending) = (current_state(&self.context), Ending::of(sql, self.dialect())?);
        let sql = ending.as_ref().map_or(sql, |ending| &ending.sql).to_owned();
        let mut statement = parse_statement(&state, &sql)?;
        parameters.bind(&mut statement)?;
        *self.paths.signed.lock() = SignedUrls::take_from(&mut statement)?;
        if let Statement::CreateExternalTable(table) = &statement {
            for location in &table.locations {
                refuse_table_with_log(location, state.runtime_env()).await?;
            }
        }
        let (copied, runs) = match &mut statement {
            Statement::Explain(explain) => (&mut *explain.statement, explain.options.analyze),
            other => (other, true),
        };
        let mut copying = None;
        if let (Statement::CopyTo(copy), Some(ending)) = (copied, ending) {
            ending.restore(copy);
            let format = Format::settle(copy, self.guards_formulas)?;
            match runs {
                true => copying = Some(Copying::prepare(copy, format, state.runtime_env())?),
                false => copy.target = shown_url(&copy.target),
            }
        }
        let Planned { plan, warnings } = plan_statement(&state, statement, &sql).await?;
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        match copying {
            Some(copying) => copying.run(&self.context, plan).await,
            None => self.execute(state, plan, &sql).await,
        }
    }
}

/// A memory limit, as in `512m` or `2GiB`.
pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let text = text.to_ascii_uppercase();
    let size = text.strip_suffix("IB").or(text.strip_suffix('B')).unwrap_or(&text);
    let bytes = size.parse().ok().or_else(|| SessionContext::parse_capacity_limit("", size).ok());
    bytes.filter(|&bytes| bytes > 0).ok_or("expected a size above zero, such as 512m or 2g")
}
