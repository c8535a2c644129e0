//! Azure Data Factory's data flow script, lowered to DataFusion plans.
//!
//! ```text
//! file ─ document ─► script text ─ script ─► statements ─ graph ─► steps in order ─ steps ─► plan
//! ```

mod document;
mod expression;
mod fault;
mod functions;
mod graph;
mod parameters;
mod script;
mod steps;
mod stream;

use std::collections::HashMap;
use std::path::Path;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result, TableReference};
use datafusion::prelude::{DataFrame, SessionContext};

use fault::{Fault, Text};
use script::Script;
use steps::Lowering;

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

    /// As [`Self::parse`], from a file in UTF-8 or UTF-16. `flow` picks one of a template's flows.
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

    /// The names of the `sink` steps.
    pub fn sinks(&self) -> Vec<&str> {
        self.script.names_of_kind("sink")
    }

    /// The columns that a source declares. `None` if it declares none, or is no source.
    ///
    /// A column's date or number pattern is in its field's metadata, under `format`.
    pub fn declared_schema(&self, source: &str) -> Result<Option<SchemaRef>> {
        steps::declared_schema(&self.script, source).map_err(|fault| self.error(&fault))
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
        let wanted = script::StreamName::from_outside(name);
        let needs = graph::needs(&self.script, &wanted).map_err(|fault| self.error(&fault))?;
        let mut tables = HashMap::new();
        for name in needs.tables {
            for spelling in [name.to_string(), name.to_lowercase()] {
                if ctx.table_exist(TableReference::bare(spelling.as_str()))? {
                    tables.insert(
                        name.to_string(),
                        ctx.table(TableReference::bare(spelling)).await?.into_unoptimized_plan(),
                    );
                    break;
                }
            }
        }
        let state = ctx.state();
        let lowered =
            Lowering::run(&self.script, &self.arguments, &state, tables, &needs.steps, &wanted);
        let (plan, warnings) = lowered.map_err(|fault| self.error(&fault))?;
        Ok((
            DataFrame::new(state, plan),
            warnings.iter().map(|warning| self.text.locate(warning)).collect(),
        ))
    }

    fn error(&self, fault: &Fault) -> DataFusionError {
        self.text.error(fault)
    }
}
