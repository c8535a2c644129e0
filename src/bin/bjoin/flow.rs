//! `bjoin flow`.

use std::io::Write;
use std::sync::Arc;

use datafusion::common::{Result, TableReference, exec_err};
use datafusion::datasource::MemTable;
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;
use datafusion_broadcast_join::DataFlow;
use datafusion_broadcast_join::front_end::{Purpose, Sink};

use crate::arguments::{FlowArguments, NamedPath};
use crate::notices::Results;
use crate::shell::{Shell, rows_of};

pub async fn run(shell: &Shell, arguments: &FlowArguments, tables: &[NamedPath]) -> Result<()> {
    let context = &shell.session.context;
    let mut flow = DataFlow::read(&arguments.script, arguments.flow.as_deref())?;
    for (name, value) in &arguments.parameters {
        flow = flow.with_parameter(name, value)?;
    }
    for NamedPath { name, path } in tables {
        // A source that cannot be parsed is reported if it is needed.
        let declared = flow.declared_schema(name).unwrap_or_default();
        let table = shell.session.read(name, path, Purpose::Flow(declared)).await?;
        context.register_table(TableReference::bare(name.to_lowercase()), table)?;
    }
    if arguments.explain {
        return explain(context, &flow, arguments).await;
    }

    // Everything is planned, then written, and only then put in place.
    let mut sinks = vec![];
    for NamedPath { name, path } in &arguments.sinks {
        if arguments.sinks.iter().filter(|other| other.path == *path).count() > 1 {
            return exec_err!("two sinks cannot both be written to {path}");
        }
        sinks.push((flow.stream(context, name).await?, Sink::create(path)?));
    }
    let preview = match &arguments.preview {
        Some(name) => Some(
            flow.stream(context, name).await?.limit(0, arguments.rows.map(|rows| rows as usize))?,
        ),
        None => None,
    };
    for (frame, sink) in &mut sinks {
        let frame =
            if sink.is_delimited() { shell.session.guarded(frame.clone())? } else { frame.clone() };
        sink.write(rows_of(frame).await?).await?;
    }
    sinks.into_iter().try_for_each(|(_, sink)| sink.put_in_place())?;
    match preview {
        Some(frame) => shell.show(frame).await,
        None => Ok(()),
    }
}

async fn explain(
    context: &SessionContext,
    flow: &DataFlow,
    arguments: &FlowArguments,
) -> Result<()> {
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
        let plan = flow.stream(context, name).await?.create_physical_plan().await?;
        plans += &format!("{name}:\n{}", displayable(plan.as_ref()).indent(false));
    }
    Ok(Results.write_all(plans.as_bytes())?)
}
