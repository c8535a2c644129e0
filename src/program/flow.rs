//! `bjoin flow`.

use std::io::Write;

use crate::front_end::{
    Bindings, Factory, Job, Request, Table, check_all, plan_text, signs_of_a_file,
};
use datafusion::common::{Result, plan_err};

use crate::program::arguments::{Arguments, FlowArguments, NamedPath};
use crate::program::notices::{Results, say};
use crate::program::shell::{Shell, rows_of};

pub async fn run(shell: &Shell, arguments: &FlowArguments, common: &Arguments) -> Result<()> {
    let factory = Factory::open(&arguments.script)?;
    if !arguments.picks_something() && (!factory.is_lone() || arguments.stores.is_empty()) {
        return Ok(Results.write_all(factory.listing()?.as_bytes())?);
    }
    let pairs =
        |all: &[NamedPath]| all.iter().map(|it| (it.name.clone(), it.path.clone())).collect();
    let mut jobs = factory.jobs(&Request {
        flow: arguments.flow.clone(),
        pipeline: arguments.pipeline.clone(),
        activity: arguments.activity.clone(),
        parameters: arguments.parameters.clone(),
        stores: pairs(&arguments.stores),
    })?;
    check_names(&jobs, common)?;
    let table =
        |it: &NamedPath| Table { name: it.name.clone(), path: it.path.clone(), options: vec![] };
    let bindings = Bindings {
        tables: common.tables.iter().map(table).collect(),
        sinks: pairs(&arguments.sinks),
        writes_all: arguments.preview.is_none()
            && (arguments.sinks.is_empty() || !arguments.stores.is_empty() || jobs.len() > 1),
        preview: arguments.preview.clone(),
    };
    if arguments.explain {
        return explain(shell, &mut jobs, &bindings).await;
    }
    check_all(&mut jobs, &shell.session, &bindings)?;
    for job in &mut jobs {
        run_job(shell, job, &bindings, arguments.rows).await?;
        if let (Some(name), false, None) = (&job.activity, shell.is_quiet, &bindings.preview) {
            say(&format!("The activity {name} has succeeded."));
        }
    }
    Ok(())
}

/// A mistyped name would leave a source to its dataset, unnoticed.
fn check_names(jobs: &[Job], common: &Arguments) -> Result<()> {
    let is_read = |name: &str| jobs.iter().any(|job| job.reads(name));
    let is_table = |name: &str| common.tables.iter().any(|it| it.name.eq_ignore_ascii_case(name));
    for NamedPath { name, .. } in common.tables.iter().filter(|table| !is_read(&table.name)) {
        log::warn!("--table names '{name}', which no step reads");
    }
    let mut named = common.read_options.iter().filter_map(|option| option.table.as_deref());
    match named.find(|name| !is_read(name) && !is_table(name) && signs_of_a_file(name) == 0) {
        Some(name) => plan_err!("--read names '{name}', which is no source and no --table"),
        None => Ok(()),
    }
}

async fn run_job(
    shell: &Shell,
    job: &mut Job,
    bindings: &Bindings,
    rows: Option<u32>,
) -> Result<()> {
    let preview = job.run(&shell.session, bindings, rows_of).await?;
    let Some((frame, name)) = preview.zip(bindings.preview.as_ref()) else { return Ok(()) };
    match shell.show(frame.limit(0, rows.map(|rows| rows as usize))?).await {
        Err(failure) => Err(job.blamed(&shell.session.context, name, failure).await),
        shown => shown,
    }
}

async fn explain(shell: &Shell, jobs: &mut [Job], bindings: &Bindings) -> Result<()> {
    let mut plans = String::new();
    for job in jobs {
        let activity = job.activity.as_ref().map(|name| format!("{name}.")).unwrap_or_default();
        for (name, frame) in job.plans(&shell.session, bindings).await? {
            plans += &format!("{activity}{name}:\n{}", plan_text(frame, false).await?);
        }
    }
    Ok(Results.write_all(plans.as_bytes())?)
}
