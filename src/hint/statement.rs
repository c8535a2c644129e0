//! Plans one statement with its hints.

use datafusion::logical_expr::Statement as PlanStatement;
use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::optimizer::OptimizerRule;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{VisitMut, VisitorMut};
use datafusion::sql::sqlparser::dialect::dialect_from_str;

use super::asof::{self, MarkAsOf};
use super::joins::{all_marks, review};
use super::marker;
use super::names::Resolver;
use super::relations::{MarkRelations, raise_nameless_marks};
use super::rows::MarkRows;
use super::spellings::OtherSpellings;
use super::syntax::read_hints;
use super::{HintWarning, TagJoins};
use crate::options::BroadcastJoinOptions;

/// The name of the analyzer rule that turns as-of joins and subqueries into plain nodes.
pub(crate) const LOWERING_RULE: &str = "lower_partners";

pub(crate) struct Planned {
    pub plan: LogicalPlan,
    pub warnings: Vec<HintWarning>,
}

pub(crate) fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let dialect = &state.config_options().sql_parser.dialect;
    state.sql_to_statement(sql, dialect).map_err(|error| asof::explained(error, sql))
}

/// The hints are read from `sql`, which the statement was parsed from.
pub(crate) async fn plan_statement(
    mut state: SessionState,
    mut statement: Statement,
    sql: &str,
) -> Result<Planned> {
    let options = Arc::clone(state.config_options());
    let dialect = &options.sql_parser.dialect;
    if BroadcastJoinOptions::of(&options).corrections {
        visit(&mut statement, &mut OtherSpellings).break_value().map_or(Ok(()), Err)?;
    }
    let (mut as_of, mut rows) = (MarkAsOf::default(), MarkRows::default());
    visit(&mut statement, &mut as_of).break_value().map_or(Ok(()), Err)?;
    visit(&mut statement, &mut rows).break_value().map_or(Ok(()), Err)?;
    if as_of.has_marked || rows.has_marked {
        marker::register(&mut state)?;
    }

    let mut warnings = vec![];
    let hints = {
        let dialect = dialect_from_str(dialect)
            .ok_or_else(|| plan_datafusion_err!("unknown SQL dialect {dialect}"))?;
        read_hints(sql, dialect.as_ref(), &mut warnings)?
    };
    let case_sensitive = !options.sql_parser.enable_ident_normalization;
    let mut resolver =
        Resolver { hints, case_sensitive, marks: HashMap::new(), warnings: &mut warnings };
    if !resolver.hints.is_empty()
        && let ControlFlow::Break(error) = visit(&mut statement, &mut resolver)
    {
        return Err(error);
    }
    let plan = if resolver.marks.is_empty() {
        state.statement_to_plan(statement).await?
    } else {
        let marker = Arc::new(MarkRelations::new(resolver.marks));
        state.register_relation_planner(Arc::clone(&marker) as _)?;
        let plan = state.statement_to_plan(statement).await?;
        warnings.append(&mut marker.warnings.lock());
        raise_nameless_marks(plan)?
    };
    let plan = lower_if_prepared(&state, plan)?;
    warn_of_unused_marks(&state, &plan, &mut warnings)?;
    Ok(Planned { plan, warnings })
}

/// DataFusion optimizes the query of a `PREPARE` without analyzing it first.
fn lower_if_prepared(state: &SessionState, plan: LogicalPlan) -> Result<LogicalPlan> {
    let rule = state.analyzer().rules.iter().find(|rule| rule.name() == LOWERING_RULE);
    match (&plan, rule) {
        (LogicalPlan::Statement(PlanStatement::Prepare(_)), Some(rule)) => {
            rule.analyze(plan, state.config_options())
        }
        _ => Ok(plan),
    }
}

pub(crate) fn visit(
    statement: &mut Statement,
    visitor: &mut impl VisitorMut<Break = DataFusionError>,
) -> ControlFlow<DataFusionError> {
    match statement {
        Statement::Statement(inner) => inner.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => ControlFlow::Continue(()),
    }
}

fn warn_of_unused_marks(
    state: &SessionState,
    plan: &LogicalPlan,
    warnings: &mut Vec<HintWarning>,
) -> Result<()> {
    let marks = all_marks(plan)?;
    if marks.is_empty() {
        return Ok(());
    }
    let is_registered = state.optimizers().iter().any(|rule| rule.name() == TagJoins.name());
    let switched_off = match BroadcastJoinOptions::of(state.config_options()).enabled {
        _ if !is_registered => Some("the session has not registered the broadcast join"),
        false => Some("broadcast_join.enabled is false"),
        true => None,
    };
    if let Some(reason) = switched_off {
        warnings.extend(marks.iter().map(|mark| HintWarning::new(mark, reason)));
    } else if let Ok(optimized) = state.optimize(plan) {
        // Only the optimizer knows which joins there will be. Its errors come up when the plan is run.
        review(
            &optimized,
            matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_))),
            warnings,
        )?;
    }
    let mut seen = HashSet::new();
    warnings.retain(|warning| seen.insert(warning.to_string()));
    Ok(())
}
