//! Registration, and the methods that we add to DataFusion's types.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::ScalarUDF;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::prelude::{DataFrame, SessionContext};

use crate::hint::{
    BROADCAST_FUNCTION, BroadcastFunction, HintWarning, Mark, Planned, Strategy, TagJoins,
    UntagJoins, parse_statement, plan_statement,
};
use crate::options::BroadcastJoinOptions;
use crate::planner::KeepNullKeys;
use crate::planner::ResolveLocalTimes;
use crate::planner::{
    CorrectTraps, GuardedPushdown, LinkJoins, LowerJoins, NoteTableNames, Notes,
    PlanBroadcastJoins, UnpinJoins, WarnOfTraps,
};
use crate::support::JoinSupport;

mod sealed {
    /// Only this crate implements its traits, so that they can gain methods.
    pub trait Sealed {}
    impl Sealed for super::SessionStateBuilder {}
    impl Sealed for super::SessionContext {}
    impl Sealed for super::DataFrame {}
}

/// Registers the extension on a new session.
pub trait SessionStateBuilderExt: sealed::Sealed {
    /// Adds the optimizer rules, the settings and `broadcast()`, and keeps everything else.
    ///
    /// Call it after the methods that replace the configuration or a whole list of rules,
    /// such as `with_config`. A second call changes nothing.
    #[must_use]
    fn with_broadcast_join(self) -> Self;

    /// As [`Self::with_broadcast_join`], and adds a support with its functions.
    ///
    /// It is asked before the supports that were added earlier, and replaces one of its name.
    #[must_use]
    fn with_join_support(self, support: Arc<dyn JoinSupport>) -> Self;
}

impl SessionStateBuilderExt for SessionStateBuilder {
    fn with_broadcast_join(mut self) -> Self {
        let runtime = self.runtime_env().clone();
        let config = self.config().get_or_insert_default().options_mut();
        if config.extensions.get::<BroadcastJoinOptions>().is_none() {
            config.extensions.insert(BroadcastJoinOptions::default());
        }
        Notes::record(runtime.as_deref(), config);

        let analysis = &mut self.analyzer().get_or_insert_default().rules;
        if !analysis.iter().any(|rule| rule.name() == LowerJoins.name()) {
            analysis.splice(
                0..0,
                [
                    Arc::new(WarnOfTraps) as _,
                    Arc::new(CorrectTraps) as _,
                    Arc::new(LowerJoins) as _,
                ],
            );
            analysis.push(Arc::new(ResolveLocalTimes));
            if let Some(planners) = self.expr_planners() {
                planners.insert(0, Arc::new(CorrectTraps));
            }
        }

        let logical = &mut self.optimizer().get_or_insert_default().rules;
        if !logical.iter().any(|rule| rule.name() == TagJoins.name()) {
            let pushdown =
                logical.iter().rposition(|rule| rule.name() == PushDownFilter::new().name());
            logical.insert(pushdown.map_or(logical.len(), |at| at + 1), Arc::new(LinkJoins));
            KeepNullKeys::wrap(logical);
            logical.insert(0, Arc::new(UntagJoins));
            logical.push(Arc::new(NoteTableNames));
            logical.push(Arc::new(TagJoins));
        }

        let physical = &mut self.physical_optimizers().get_or_insert_default().rules;
        if !physical.iter().any(|rule| rule.name() == PlanBroadcastJoins::NAME) {
            let selection =
                physical.iter().position(|rule| rule.name() == JoinSelection::new().name());
            physical.insert(selection.map_or(0, |at| at + 1), Arc::new(UnpinJoins));
            physical.insert(selection.unwrap_or(0), Arc::new(PlanBroadcastJoins::default()));
            GuardedPushdown::wrap_all(physical);
        }

        let functions = self.table_functions().get_or_insert_default();
        if !functions.contains_key(BROADCAST_FUNCTION) {
            let function =
                TableFunction::new(BROADCAST_FUNCTION.into(), Arc::new(BroadcastFunction));
            functions.insert(BROADCAST_FUNCTION.into(), Arc::new(function));
            self.relation_planners().get_or_insert_default().push(Arc::new(BroadcastFunction));
        }
        self
    }

    fn with_join_support(self, support: Arc<dyn JoinSupport>) -> Self {
        let mut builder = self.with_broadcast_join();
        let known = builder.scalar_functions().get_or_insert_default();
        for function in support.functions() {
            if !known.iter().flat_map(|own| names(own)).any(|name| names(&function).contains(&name))
            {
                known.push(function);
            }
        }
        Notes::add_support(support, builder.config().get_or_insert_default().options_mut());
        builder
    }
}

fn names(function: &ScalarUDF) -> Vec<&str> {
    function.aliases().iter().map(String::as_str).chain([function.name()]).collect()
}

/// Registers the extension on an existing session, and runs SQL with hints.
pub trait SessionContextExt: sealed::Sealed {
    /// Registers the extension on this session, and returns another handle to it.
    ///
    /// Tables, functions, rules and settings stay. Statements made with `PREPARE`
    /// before the first call do not, since DataFusion cannot hand them over.
    fn enable_broadcast_join(&self) -> SessionContext;

    /// As [`Self::enable_broadcast_join`], and adds a support as
    /// [`SessionStateBuilderExt::with_join_support`] does.
    fn register_join_support(&self, support: Arc<dyn JoinSupport>);

    /// As [`SessionContext::sql`], but follows `/*+ ... */` join hints.
    ///
    /// A hint that is not followed is reported through the `log` crate, as a warning.
    fn sql_with_hints(&self, sql: &str) -> impl Future<Output = Result<DataFrame>> + Send;

    /// As [`Self::sql_with_hints`], but returns the warnings instead of logging them.
    fn sql_with_hint_warnings(
        &self,
        sql: &str,
    ) -> impl Future<Output = Result<(DataFrame, Vec<HintWarning>)>> + Send;
}

impl SessionContextExt for SessionContext {
    fn enable_broadcast_join(&self) -> SessionContext {
        let shared = self.state_ref();
        let mut state = shared.write();
        let has_rule =
            state.physical_optimizers().iter().any(|rule| rule.name() == PlanBroadcastJoins::NAME);
        if !has_rule || state.config_options().extensions.get::<BroadcastJoinOptions>().is_none() {
            *state = rebuild(&state, SessionStateBuilder::with_broadcast_join);
        }
        self.clone()
    }

    fn register_join_support(&self, support: Arc<dyn JoinSupport>) {
        for function in support.functions() {
            if names(&function).into_iter().all(|name| self.udf(name).is_err()) {
                self.register_udf(Arc::unwrap_or_clone(function));
            }
        }
        let shared = self.enable_broadcast_join().state_ref();
        Notes::add_support(support, shared.write().config_mut().options_mut());
    }

    async fn sql_with_hints(&self, sql: &str) -> Result<DataFrame> {
        let (frame, warnings) = self.sql_with_hint_warnings(sql).await?;
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(frame)
    }

    async fn sql_with_hint_warnings(&self, sql: &str) -> Result<(DataFrame, Vec<HintWarning>)> {
        let state = current_state(self);
        let statement = parse_statement(&state, sql)?;
        let Planned { plan, warnings } = plan_statement(&state, statement, sql).await?;
        Ok((self.execute_logical_plan(plan).await?, warnings))
    }
}

pub(crate) fn current_state(context: &SessionContext) -> SessionState {
    // `SET` may have replaced the pool.
    Notes::record(
        Some(&context.runtime_env()),
        context.state_ref().write().config_mut().options_mut(),
    );
    context.state()
}

/// Physical rules and planners can be changed only by building the state anew.
pub(crate) fn rebuild(
    old: &SessionState,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionState {
    let mut builder = SessionStateBuilder::new_from_existing(old.clone());
    *builder.scalar_functions() =
        Some(in_registration_order(old.scalar_functions(), |f| (f.name(), f.aliases())));
    *builder.aggregate_functions() =
        Some(in_registration_order(old.aggregate_functions(), |f| (f.name(), f.aliases())));
    *builder.window_functions() =
        Some(in_registration_order(old.window_functions(), |f| (f.name(), f.aliases())));
    let mut state = change(builder.with_session_id(old.session_id().into())).build();
    let creates_catalog = old.config().create_default_catalog_and_schema();
    state.config_mut().options_mut().catalog.create_default_catalog_and_schema = creates_catalog;
    state
}

/// A function that lost one of its names to another must come first, to lose it again.
/// DataFusion's own order is arbitrary, and could bring back a built-in that was overridden.
fn in_registration_order<F>(
    by_name: &HashMap<String, Arc<F>>,
    names: impl Fn(&F) -> (&str, &[String]),
) -> Vec<Arc<F>> {
    let mut functions: Vec<Arc<F>> = by_name.values().cloned().collect();
    functions.sort_by_cached_key(|function| {
        let (name, aliases) = names(function);
        let holds =
            |name: &str| by_name.get(name).is_some_and(|holder| Arc::ptr_eq(holder, function));
        holds(name) && aliases.iter().all(|alias| holds(alias))
    });
    functions
}

/// Marks a [`DataFrame`] for the join that it goes into.
pub trait DataFrameExt: sealed::Sealed {
    /// Asks the next join to broadcast these rows, as a `BROADCAST` hint does.
    fn broadcast(self) -> Result<DataFrame>;
}

impl DataFrameExt for DataFrame {
    fn broadcast(self) -> Result<DataFrame> {
        let (state, plan) = self.into_parts();
        Ok(DataFrame::new(state, Mark::of_input(Strategy::Broadcast).put_on(plan)?))
    }
}
