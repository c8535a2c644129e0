//! Azure Data Factory's data flow script, lowered to DataFusion plans.
//!
//! ```text
//! file ─ document ─► script text ─ script ─► statements ─ graph ─► steps in order ─ steps ─► plan
//! ```

mod caches;
mod constants;
mod document;
mod expression;
mod fault;
mod functions;
mod graph;
mod parameters;
mod run;
mod scope;
mod script;
mod steps;
mod stream;
mod values;

use std::collections::HashMap;
use std::path::Path;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::prelude::{DataFrame, SessionContext};

use fault::{Fault, Text};
use run::Flow;
pub use run::Run;
use script::Script;

/// A data flow script, whose streams can be read as [`DataFrame`]s.
///
/// A source reads the session's table of the same name. So does any other name
/// that the script uses and does not define.
///
/// ```
/// use datafusion::prelude::*;
/// use datafusion_broadcast_join::DataFlow;
/// use datafusion_broadcast_join::prelude::*;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let ctx = SessionContext::new().enable_broadcast_join();
/// ctx.sql("CREATE TABLE rides (km INT) AS VALUES (2), (30)").await?;
/// ctx.sql("CREATE TABLE fares (above INT) AS VALUES (10)").await?;
///
/// let script = "Rides, Fares join(km > above, joinType:'left', broadcast: 'right') ~> Priced";
/// let priced = DataFlow::parse(script)?.stream(&ctx, "Priced").await?;
/// assert_eq!(priced.count().await?, 2);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct DataFlow {
    text: Text,
    script: Script,
    arguments: HashMap<String, String>,
}

impl DataFlow {
    /// Parses script text, an exported flow's JSON, or an ARM template with one flow.
    pub fn parse(document: &str) -> Result<Self> {
        Self::from_text(document::script_in("script", document, None)?)
    }

    /// As [`Self::parse`], from a file in UTF-8, UTF-16 or Windows-1252. `flow` picks one of a template's flows.
    pub fn read(path: impl AsRef<Path>, flow: Option<&str>) -> Result<Self> {
        let path = path.as_ref();
        Self::from_text(document::script_in(
            &path.display().to_string(),
            &document::read(path)?,
            flow,
        )?)
    }

    fn from_text(text: Text) -> Result<Self> {
        let script = Script::parse(&text.content).map_err(|fault| text.error(&fault))?;
        Ok(Self { text, script, arguments: HashMap::new() })
    }

    /// Sets a parameter. The text is converted to the declared type; an array is written `['a', 'b']`.
    pub fn with_parameter(mut self, name: &str, value: &str) -> Result<Self> {
        let declared = self.script.parameter(name, None).map_err(|fault| self.error(&fault))?;
        self.arguments.insert(declared.column.name.clone(), value.into());
        Ok(self)
    }

    /// The names of the `source` steps.
    pub fn sources(&self) -> Vec<&str> {
        self.script.names_of_kind("source")
    }

    /// Whether a table of this name would be a source or a step's input.
    #[doc(hidden)]
    pub fn reads(&self, table: &str) -> bool {
        let inputs = self
            .script
            .statements
            .iter()
            .flat_map(|statement| &statement.inputs)
            .map(|input| input.step.as_str());
        inputs.chain(self.sources()).any(|name| name.eq_ignore_ascii_case(table))
    }

    /// The names of the `sink` steps.
    pub fn sinks(&self) -> Vec<&str> {
        self.script.names_of_kind("sink")
    }

    /// The columns that a source declares. `None` if it declares none, or is no source.
    ///
    /// A column's date or number pattern is in its field's metadata, under `format`.
    pub fn declared_schema(&self, source: &str) -> Result<Option<SchemaRef>> {
        steps::source::declared_schema(&self.script, source).map_err(|fault| self.error(&fault))
    }

    /// The rows of a step, or of one output of a split, written `Split@output`.
    ///
    /// Only the steps that it depends on need to be supported. Warnings go to the `log` crate.
    pub async fn stream(&self, ctx: &SessionContext, name: &str) -> Result<DataFrame> {
        let (frame, warnings) = self.stream_with_warnings(ctx, name).await?;
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(frame)
    }

    /// As [`Self::stream`], but returns the warnings instead of logging them.
    pub async fn stream_with_warnings(
        &self,
        ctx: &SessionContext,
        name: &str,
    ) -> Result<(DataFrame, Vec<String>)> {
        let (mut frames, warnings) =
            Run::default().streams(self.parts(), ctx, &[(name, false)]).await?;
        Ok((frames.swap_remove(0), warnings))
    }

    /// Several streams of one run: they agree on generated keys, random values and the time.
    pub async fn streams(&self, ctx: &SessionContext, names: &[&str]) -> Result<Vec<DataFrame>> {
        let wanted: Vec<_> = names.iter().map(|&name| (name, false)).collect();
        self.streams_in(&mut Run::default(), ctx, &wanted).await
    }

    /// Each name comes with whether its stream goes to a file.
    #[doc(hidden)]
    pub async fn streams_in(
        &self,
        run: &mut Run,
        ctx: &SessionContext,
        wanted: &[(&str, bool)],
    ) -> Result<Vec<DataFrame>> {
        let (frames, warnings) = run.streams(self.parts(), ctx, wanted).await?;
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(frames)
    }

    /// What a source asks of the reader of its files.
    #[doc(hidden)]
    pub fn read_options(&self, ctx: &SessionContext, source: &str) -> Vec<String> {
        // A source that cannot be parsed is reported if it is needed.
        let state = ctx.state();
        let constants = constants::Constants::new(&self.script, &self.arguments, &state, 0);
        constants
            .and_then(|constants| steps::source::read_options(&constants, source))
            .unwrap_or_default()
    }

    /// Names the step of a stream at which a failure arises.
    #[doc(hidden)]
    pub async fn blamed(
        &self,
        ctx: &SessionContext,
        stream: &str,
        failure: DataFusionError,
    ) -> DataFusionError {
        run::blamed(self.parts(), ctx, stream, failure).await
    }

    fn parts(&self) -> Flow<'_> {
        Flow { text: &self.text, script: &self.script, arguments: &self.arguments }
    }

    fn error(&self, fault: &Fault) -> DataFusionError {
        self.text.error(fault)
    }
}
