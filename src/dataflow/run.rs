//! One run of a flow: its streams, and the step to blame for a failure.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use datafusion::common::{
    DataFusionError, Result, ScalarValue, TableReference, exec_datafusion_err,
};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;

use super::constants::Constants;
use super::fault::{Fault, Text};
use super::graph;
use super::script::{Script, StreamName};
use super::steps::lowering::{Lowering, Shared};
use crate::failure::describe;
use crate::functions::Similarity;
use crate::planner::Notes;

#[derive(Clone, Copy)]
pub(super) struct Flow<'a> {
    pub text: &'a Text,
    pub script: &'a Script,
    pub arguments: &'a HashMap<String, String>,
}

/// The streams that are made with one of these agree with each other.
#[derive(Default)]
pub struct Run {
    started: Option<i64>,
    shared: Shared,
}

type Lowered = Result<(Vec<LogicalPlan>, Vec<Fault>), Vec<Fault>>;

impl Run {
    /// Returns warnings too.
    pub(super) async fn streams(
        &mut self,
        flow: Flow<'_>,
        ctx: &SessionContext,
        wanted: &[(&str, bool)],
    ) -> Result<(Vec<DataFrame>, Vec<String>)> {
        let names: Vec<StreamName> =
            wanted.iter().map(|(name, _)| StreamName::from_outside(name)).collect();
        let needs = graph::needs(flow.script, &names).map_err(|fault| flow.text.error(&fault))?;
        let (mut tables, mut state) = (HashMap::new(), ctx.state());
        let options = state.config_mut().options_mut();
        // It fails where a projection keeps both a structure and one of its fields.
        options.optimizer.enable_leaf_expression_pushdown = false;
        // DataFusion's two kinds of plan disagree on whether `IS TRUE` can be NULL.
        options.execution.skip_physical_aggregate_schema_check = true;
        // It indexes `jaroWinkler`, which a flow has whether or not the session has the SQL function.
        Notes::add_support(Arc::new(Similarity), options);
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
        loop {
            let lowered = self.lower(flow, &state, &tables, &needs.steps, &names, wanted);
            let Some((step, plan)) = self.shared.pivots.wanted.take() else {
                let (plans, warnings) = lowered.map_err(|faults| flow.text.errors(faults))?;
                let frames = plans.into_iter().map(|plan| DataFrame::new(state.clone(), plan));
                return Ok((
                    frames.collect(),
                    warnings.iter().map(|warning| flow.text.locate(warning)).collect(),
                ));
            };
            let batches = DataFrame::new(state.clone(), plan).collect().await?;
            let values = batches.iter().flat_map(|batch| {
                (0..batch.num_rows()).map(|row| ScalarValue::try_from_array(batch.column(0), row))
            });
            self.shared.pivots.known.insert(step, values.collect::<Result<_>>()?);
        }
    }

    fn lower(
        &mut self,
        flow: Flow,
        state: &SessionState,
        tables: &HashMap<String, LogicalPlan>,
        steps: &[usize],
        names: &[StreamName],
        wanted: &[(&str, bool)],
    ) -> Lowered {
        let now =
            || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let constants = Constants::new(
            flow.script,
            flow.arguments,
            state,
            *self.started.get_or_insert_with(now),
        )
        .map_err(|fault| vec![fault])?;
        flow.arguments
            .keys()
            .try_for_each(|given| constants.parameter(given).map(drop))
            .map_err(|fault| vec![fault])?;
        let mut lowering = Lowering::new(&constants, tables, &mut self.shared);
        let faults = lowering.run(steps, &graph::shared_steps(flow.script, names));
        if !faults.is_empty() {
            return Err(faults);
        }
        let plans = names
            .iter()
            .zip(wanted)
            .map(|(name, &(_, is_for_file))| lowering.output(name, is_for_file));
        Ok((plans.collect::<Result<_, _>>().map_err(|fault| vec![fault])?, lowering.warnings))
    }
}

/// The optimizer merges steps, so they are run again, one after another, until one fails alike.
pub(super) async fn blamed(
    flow: Flow<'_>,
    ctx: &SessionContext,
    stream: &str,
    failure: DataFusionError,
) -> DataFusionError {
    let (cause, wanted) = (describe(&failure), [StreamName::from_outside(stream)]);
    let is_of_values = matches!(
        failure.find_root(),
        DataFusionError::ArrowError(..)
            | DataFusionError::Execution(_)
            | DataFusionError::External(_)
    );
    let Some(needs) = graph::needs(flow.script, &wanted)
        .ok()
        .filter(|_| is_of_values && !cause.starts_with("the assertion"))
    else {
        return failure;
    };
    // Another row may be the first to fail.
    let kind = |cause: &str| cause.split([':', '\'', '"']).next().map(String::from);
    for statement in needs.steps.iter().map(|&step| &flow.script.statements[step]) {
        let name = statement
            .outputs
            .last()
            .map_or(statement.name.clone(), |output| format!("{}@{output}", statement.name));
        let outcome = async {
            let (mut frames, _) = Run::default().streams(flow, ctx, &[(&name, false)]).await?;
            frames.swap_remove(0).execute_stream().await?.try_for_each(async |_| Ok(())).await
        };
        if outcome.await.is_err_and(|own| kind(&describe(&own)) == kind(&cause)) {
            let fault = Fault::new(format!("the step {} has failed: {cause}", statement.name))
                .at(statement.span.clone());
            return exec_datafusion_err!("{}", flow.text.locate(&fault));
        }
    }
    failure
}
