//! `bjoin flow`.

use std::collections::HashSet;
use std::io::{Write, stdout};
use std::sync::Arc;

use datafusion::common::{Result, TableReference, exec_err};
use datafusion::datasource::MemTable;
use datafusion::physical_plan::displayable;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_broadcast_join::DataFlow;

use crate::arguments::{FlowArguments, Format, NamedPath};
use crate::print::print;
use crate::sink::Sink;
use crate::tables;

pub async fn run(
    context: &SessionContext,
    arguments: &FlowArguments,
    tables: &[NamedPath],
    format: Format,
) -> Result<()> {
    let mut flow = DataFlow::read(&arguments.script, arguments.flow.as_deref())?;
    for (name, value) in &arguments.parameters {
        flow = flow.with_parameter(name, value)?;
    }
    bind_tables(context, &flow, tables).await?;
    let mut streams = Streams { context, flow: &flow, warned: HashSet::new() };
    if arguments.explain {
        return explain(streams, arguments).await;
    }

    // Everything is planned, then written, and only then put in place.
    let mut sinks = vec![];
    for NamedPath { name, path } in &arguments.sinks {
        if arguments.sinks.iter().filter(|other| other.path == *path).count() > 1 {
            return exec_err!("two sinks cannot both be written to {path}");
        }
        sinks.push((streams.frame(name).await?, Sink::create(path)?));
    }
    let preview = match &arguments.preview {
        Some(name) => {
            Some(streams.frame(name).await?.limit(0, arguments.rows.map(|rows| rows as usize))?)
        }
        None => None,
    };
    for (frame, sink) in &mut sinks {
        sink.write(frame.clone().execute_stream().await?).await?;
    }
    sinks.into_iter().try_for_each(|(_, sink)| sink.put_in_place())?;
    match preview {
        Some(frame) => print(frame.execute_stream().await?, format, stdout()).await,
        None => Ok(()),
    }
}

/// Declared columns are read as text, so that the flow converts them and `007` stays `007`.
async fn bind_tables(
    context: &SessionContext,
    flow: &DataFlow,
    tables: &[NamedPath],
) -> Result<()> {
    let key = |name: &str| name.trim().to_lowercase();
    for NamedPath { name, path } in tables {
        // A source that cannot be parsed is reported if it is needed.
        let declared = flow.declared_schema(name).unwrap_or_default();
        let declared: HashSet<String> = declared
            .iter()
            .flat_map(|schema| schema.fields())
            .map(|field| key(field.name()))
            .collect();
        let is_text = |header: &str| declared.contains(&key(header));
        tables::register(context, TableReference::bare(name.to_lowercase()), path, &is_text)
            .await?;
    }
    Ok(())
}

async fn explain(mut streams: Streams<'_>, arguments: &FlowArguments) -> Result<()> {
    let Streams { context, flow, .. } = streams;
    for source in flow.sources() {
        let name = TableReference::bare(source.to_lowercase());
        if !context.table_exist(name.clone())?
            && let Ok(Some(schema)) = flow.declared_schema(source)
        {
            context.register_table(name, Arc::new(MemTable::try_new(schema, vec![vec![]])?))?;
        }
    }
    let names: Vec<&str> = match &arguments.preview {
        Some(name) => vec![name],
        None if arguments.sinks.is_empty() => flow.sinks(),
        None => arguments.sinks.iter().map(|sink| sink.name.as_str()).collect(),
    };
    if names.is_empty() {
        return exec_err!("the flow has no sink; name a stream with --preview");
    }
    let mut plans = String::new();
    for name in names {
        let plan = streams.frame(name).await?.create_physical_plan().await?;
        plans += &format!("{name}:\n{}", displayable(plan.as_ref()).indent(false));
    }
    Ok(stdout().write_all(plans.as_bytes())?)
}

struct Streams<'a> {
    context: &'a SessionContext,
    flow: &'a DataFlow,
    warned: HashSet<String>,
}

impl Streams<'_> {
    async fn frame(&mut self, name: &str) -> Result<DataFrame> {
        let (frame, warnings) = self.flow.stream_with_warnings(self.context, name).await?;
        for warning in warnings.into_iter().filter(|warning| self.warned.insert(warning.clone())) {
            eprintln!("warning: {warning}");
        }
        Ok(frame)
    }
}
