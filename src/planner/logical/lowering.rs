//! The analyzer rule that turns as-of joins, lateral joins and scalar subqueries into plain nodes.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::optimizer::AnalyzerRule;

use super::asof;
use super::ranked::{Names, named};
use super::subquery::{Correlated, with_values};
use crate::hint::match_condition;
use crate::options::BroadcastJoinOptions;

#[derive(Debug)]
pub(crate) struct LowerPartners;

impl AnalyzerRule for LowerPartners {
    fn name(&self) -> &str {
        "lower_partners"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let (is_enabled, mut names) = (BroadcastJoinOptions::of(config).enabled, Names::default());
        let lowered = plan.transform_up_with_subqueries(|plan| {
            let lowered = match &plan {
                LogicalPlan::Join(join) => {
                    match (join.filter.as_ref().and_then(match_condition), &*join.left) {
                        (Some(comparison), LogicalPlan::Join(marked)) => {
                            Some(asof::lower(marked, comparison, &mut names, config)?)
                        }
                        _ if is_enabled => lateral(join, &mut names)?,
                        _ => None,
                    }
                }
                LogicalPlan::Projection(_)
                | LogicalPlan::Filter(_)
                | LogicalPlan::Aggregate(_)
                | LogicalPlan::Sort(_)
                    if is_enabled =>
                {
                    scalars(&plan, &mut names)?
                }
                _ => None,
            };
            Ok(lowered.map_or(Transformed::no(plan), Transformed::yes))
        });
        lowered.data()
    }
}

fn lateral(join: &Join, names: &mut Names) -> Result<Option<LogicalPlan>> {
    let mut right = &*join.right;
    while let LogicalPlan::SubqueryAlias(alias) = right {
        right = &alias.input;
    }
    let (LogicalPlan::Subquery(subquery), JoinType::Inner | JoinType::Left) =
        (right, join.join_type)
    else {
        return Ok(None);
    };
    let Some(mut correlated) = Correlated::read(&subquery.subquery, join.left.schema(), names)?
    else {
        return Ok(None);
    };
    let keys = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
    for test in keys.chain(join.filter.clone()).filter(|test| *test != lit(true)) {
        correlated.after.push(with_values(&test, join.right.schema(), &correlated.outputs)?);
    }
    let keeps_rows = join.join_type == JoinType::Left;
    if keeps_rows && !correlated.can_keep_rows() {
        return Ok(None);
    }
    let (joined, outputs) = correlated.joined(LogicalPlan::clone(&join.left), keeps_rows, names)?;
    let outputs = outputs
        .into_iter()
        .zip(join.right.schema().columns())
        .map(|(output, column)| output.alias_qualified(column.relation, column.name));
    joined
        .project(join.left.schema().columns().into_iter().map(Expr::Column).chain(outputs))?
        .build()
        .map(Some)
}

/// Adds each subquery's value to the node's input, as a column.
fn scalars(plan: &LogicalPlan, names: &mut Names) -> Result<Option<LogicalPlan>> {
    let is_correlated = |part: &Expr| {
        Ok(matches!(part, Expr::ScalarSubquery(subquery) if !subquery.outer_ref_columns.is_empty()))
    };
    let [input] = plan.inputs()[..] else { return Ok(None) };
    if !plan.expressions().iter().any(|expr| expr.exists(is_correlated).unwrap_or(false)) {
        return Ok(None);
    }
    let (mut input, preserver) = (input.clone(), NamePreserver::new(plan));
    let replaced = plan.clone().map_expressions(|expr| {
        let name = preserver.save(&expr);
        let replaced = expr.transform_up(|part| {
            let Expr::ScalarSubquery(subquery) = &part else { return Ok(Transformed::no(part)) };
            let correlated = Correlated::read(&subquery.subquery, input.schema(), names)?;
            let Some(correlated) = correlated.filter(|own| {
                own.outputs.len() == 1 && own.gives_one_row_at_most() && own.can_keep_rows()
            }) else {
                return Ok(Transformed::no(part));
            };
            let (columns, name) =
                (input.schema().columns().into_iter().map(Expr::Column), names.next("__value_"));
            let (joined, outputs) = correlated.joined(input.clone(), true, names)?;
            input = joined
                .project(columns.chain(outputs.into_iter().map(|output| output.alias(&name))))?
                .build()?;
            Ok(Transformed::yes(named(name)))
        });
        Ok(replaced?.update_data(|expr| name.restore(expr)))
    })?;
    if !replaced.transformed {
        return Ok(None);
    }
    let input = Arc::new(input);
    let node = replaced
        .data
        .map_children(|_| Ok(Transformed::yes(LogicalPlan::clone(&input))))?
        .data
        .recompute_schema()?;
    match node.schema().fields().len() == plan.schema().fields().len() {
        true => Ok(Some(node)),
        false => LogicalPlanBuilder::from(node)
            .project(plan.schema().columns().into_iter().map(Expr::Column))?
            .build()
            .map(Some),
    }
}
