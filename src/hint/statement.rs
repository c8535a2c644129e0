//! Plans one statement with its hints.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as PlanStatement};
use datafusion::optimizer::OptimizerRule;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::Tokenizer;

use super::asof::MarkAsOf;
use super::joins::{all_marks, review};
use super::marker;
use super::names::{NumberPaths, Resolver};
use super::relations::{MarkRelations, raise_nameless_marks};
use super::rows::MarkRows;
use super::spellings::clauses::Clauses;
use super::spellings::repairs::Repairs;
use super::spellings::set_operations::{FindCounted, with_counts};
use super::spellings::tokens::respelled;
use super::spellings::tree::rewrite;
use super::spellings::using::{MergeColumns, TableColumns};
use super::syntax::read_hints;
use super::{HintWarning, TagJoins};
use crate::functions;
use crate::options::BroadcastJoinOptions;

/// The name of the analyzer rule that turns as-of joins and subqueries into plain nodes.
pub(crate) const LOWERING_RULE: &str = "lower_partners";

pub(crate) struct Planned {
    pub plan: LogicalPlan,
    pub warnings: Vec<HintWarning>,
}

fn dialect_of(state: &SessionState) -> Result<Box<dyn Dialect>> {
    let dialect = &state.config_options().sql_parser.dialect;
    dialect_from_str(dialect).ok_or_else(|| plan_datafusion_err!("unknown SQL dialect {dialect}"))
}

pub(crate) fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let options = &state.config_options().sql_parser;
    let error = match state.sql_to_statement(sql, &options.dialect) {
        Err(error) if matches!(error.find_root(), DataFusionError::SQL(..)) => error,
        outcome => return outcome,
    };
    let dialect = dialect_of(state)?;
    let tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location();
    let Some(tokens) = tokens.ok().map(respelled).transpose()?.flatten() else { return Err(error) };
    let parser = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
    let mut statements =
        parser.with_recursion_limit(options.recursion_limit.get()).build()?.parse_statements()?;
    statements.pop_front().filter(|_| statements.is_empty()).ok_or(error)
}

/// The hints are read from `sql`, which the statement was parsed from.
pub(crate) async fn plan_statement(
    state: &SessionState,
    mut statement: Statement,
    sql: &str,
) -> Result<Planned> {
    // A copy of the state costs as much as parsing does, so it is made only for a change.
    let mut state = Cow::Borrowed(state);
    let corrects = BroadcastJoinOptions::of(state.config_options()).corrections;
    let is_registered = state.analyzer().rules.iter().any(|rule| rule.name() == LOWERING_RULE);
    // The shell's and Python's sessions have the functions from their start.
    if is_registered && !state.scalar_functions().contains_key(functions::OVERLAPS) {
        functions::register(state.to_mut())?;
    }
    let mut counted = FindCounted::default();
    let mut clauses = Clauses { state: &state, corrects, has_closest_join: false };
    rewrite(&mut statement, &mut clauses)?;
    let merges = corrects || clauses.has_closest_join;
    rewrite(&mut statement, &mut counted)?;
    rewrite(&mut statement, &mut NumberPaths::default())?;
    let mut planned = match plan_with_merged_columns(&state, &statement, sql, merges).await {
        Err(error) if is_registered && is_about_the_text(&error) => {
            functions::widen_signatures(state.to_mut())?;
            let repaired = rewrite(&mut statement, &mut Repairs::default());
            match (repaired, plan_with_merged_columns(&state, &statement, sql, merges).await) {
                (Ok(()), Ok(planned)) => planned,
                // The second error is the user's, if the first was one that has been repaired.
                (_, Err(second)) if is_repaired(&error) => return Err(second),
                _ => return Err(error),
            }
        }
        outcome => outcome?,
    };
    if corrects && counted.0 {
        planned.plan = with_counts(planned.plan)?;
    }
    planned.plan = lower_if_prepared(&state, planned.plan)?;
    warn_of_unused_marks(&state, &planned.plan, &mut planned.warnings)?;
    Ok(planned)
}

/// Whether the planner has failed on the statement itself, and not on a file or a store.
fn is_about_the_text(error: &DataFusionError) -> bool {
    use DataFusionError::{Internal, NotImplemented, Plan, SchemaError};
    matches!(error.find_root(), Plan(_) | SchemaError(..) | NotImplemented(_) | Internal(_))
}

fn is_repaired(error: &DataFusionError) -> bool {
    let signs = [
        "unique expression names",
        "which would be ambiguous",
        "duplicate unqualified",
        "'abs'",
        "'coalesce'",
        "across values list",
    ];
    signs.iter().any(|sign| error.to_string().contains(sign))
}

/// Plans the statement until the columns of its `USING` joins are known, if it has any.
async fn plan_with_merged_columns(
    state: &SessionState,
    statement: &Statement,
    sql: &str,
    merges: bool,
) -> Result<Planned> {
    let tables = Arc::new(TableColumns::default());
    loop {
        let (mut listening, mut merged) = (Cow::Borrowed(state), statement.clone());
        let known = tables.known.lock().clone();
        let mut merging = MergeColumns::new(&known, state);
        if merges {
            rewrite(&mut merged, &mut merging)?;
        }
        if merging.has_found {
            listening.to_mut().register_relation_planner(Arc::clone(&tables) as _)?;
        }
        let planned = plan_with_marks(listening, merged, sql).await;
        if *tables.known.lock() == known {
            return planned;
        }
    }
}

async fn plan_with_marks(
    mut state: Cow<'_, SessionState>,
    mut statement: Statement,
    sql: &str,
) -> Result<Planned> {
    let options = Arc::clone(state.config_options());
    let (mut as_of, mut rows) = (MarkAsOf::default(), MarkRows::default());
    rewrite(&mut statement, &mut as_of)?;
    rewrite(&mut statement, &mut rows)?;
    if as_of.has_marked || rows.has_marked {
        marker::register(state.to_mut())?;
    }
    let mut warnings = vec![];
    let hints = read_hints(sql, dialect_of(&state)?.as_ref(), &mut warnings)?;
    let case_sensitive = !options.sql_parser.enable_ident_normalization;
    let mut resolver =
        Resolver { hints, case_sensitive, marks: HashMap::new(), warnings: &mut warnings };
    if !resolver.hints.is_empty() {
        rewrite(&mut statement, &mut resolver)?;
    }
    let plan = if resolver.marks.is_empty() {
        state.statement_to_plan(statement).await?
    } else {
        let marker = Arc::new(MarkRelations::new(resolver.marks));
        state.to_mut().register_relation_planner(Arc::clone(&marker) as _)?;
        let plan = state.statement_to_plan(statement).await?;
        warnings.append(&mut marker.warnings.lock());
        raise_nameless_marks(plan)?
    };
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
