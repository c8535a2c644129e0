//! `bjoin flow`.

use std::io::Write;
use std::sync::Arc;

use crate::dataflow::DataFlow;
use crate::front_end::{Purpose, Run, Sink};
use datafusion::common::{Result, TableReference, exec_err};
use datafusion::datasource::MemTable;
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use crate::program::arguments::{FlowArguments, NamedPath};
use crate::program::notices::Results;
use crate::program::shell::{Shell, rows_of};

pub async fn run(shell: &Shell, arguments: &FlowArguments, tables: &[NamedPath]) -> Result<()> {
    let context = &shell.session.context;
    let mut flow = DataFlow::read(&arguments.script, arguments.flow.as_deref())?;
    for (name, value) in &arguments.parameters {
        flow = flow.with_parameter(name, value)?;
    }
    for NamedPath { name, path } in tables {
        // A source that cannot be parsed is reported if it is needed.
        let declared = flow.declared_schema(name).unwrap_or_default();
        let table = shell
            .session
            .read_with(name, path, Purpose::Flow(declared), &flow.read_options(context, name), &[])
            .await?;
        context.register_table(TableReference::bare(name.to_lowercase()), table)?;
    }
    if arguments.explain {
        return explain(context, &flow, arguments).await;
    }

    // Everything is planned, then written, and only then put in place.
    let to_files = arguments.sinks.iter().map(|sink| (sink.name.as_str(), true));
    let wanted: Vec<_> =
        to_files.chain(arguments.preview.as_deref().map(|name| (name, false))).collect();
    let mut frames = flow.streams_in(&mut Run::default(), context, &wanted).await?;
    let (preview, mut sinks) =
        (arguments.preview.as_ref().and_then(|name| Some((name, frames.pop()?))), vec![]);
    for NamedPath { path, .. } in &arguments.sinks {
        if arguments.sinks.iter().filter(|other| other.path == *path).count() > 1 {
            return exec_err!("two sinks cannot both be written to {path}");
        }
        sinks.push(Sink::create(path, &context.runtime_env())?);
    }
    for ((frame, sink), (name, _)) in frames.into_iter().zip(&mut sinks).zip(wanted) {
        let written = async {
            let rows = rows_of(frame).await?;
            sink.write(if sink.is_delimited() { shell.session.guarded(rows) } else { rows }).await
        };
        if let Err(failure) = written.await {
            return Err(flow.blamed(context, name, failure).await);
        }
    }
    for sink in sinks {
        sink.put_in_place().await?;
    }
    let Some((name, frame)) = preview else { return Ok(()) };
    match shell.show(frame.limit(0, arguments.rows.map(|rows| rows as usize))?).await {
        Err(failure) => Err(flow.blamed(context, name, failure).await),
        shown => shown,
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
    for (name, frame) in names.iter().zip(flow.streams(context, &names).await?) {
        let plan = frame.create_physical_plan().await?;
        plans += &format!("{name}:\n{}", displayable(plan.as_ref()).indent(false));
    }
    Ok(Results.write_all(plans.as_bytes())?)
}
