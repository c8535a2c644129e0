//! Moves an aggregate of outer columns alone to the query that those columns come from.
//!
//! In SQL, `SELECT (SELECT sum(a.x)) FROM a` is an aggregate over `a`, and gives one row. DataFusion's
//! planner leaves the call in the subquery, where it would give a row for each row of `a`.
//!
//! Where the outer query cannot be an aggregate, SQL refuses the statement. The call then stays.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};

use super::scope::{any_part, binds, has_subquery, map_named, map_subquery, read_by_subqueries};
use crate::planner::logical::ranked::{Names, columns_of};

pub(super) fn lift(node: LogicalPlan, names: &mut Names) -> Result<Transformed<LogicalPlan>> {
    if !node.expressions().iter().any(has_subquery) {
        return Ok(Transformed::no(node));
    }
    let own = node.inputs().first().and_then(|input| own_aggregate(input));
    let rows = merge_schema(&own.map_or(node.inputs(), |own| vec![&own.input]));
    let is_allowed = match node {
        LogicalPlan::Projection(_) => true,
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) => own.is_some(),
        _ => false,
    };
    let mut calls = vec![];
    let lifted = map_named(node.clone(), |expr| {
        let without_calls = |part| {
            map_subquery(part, |plan| {
                plan.transform_up_with_subqueries(|inner| {
                    take_calls(inner, &rows, &mut calls, names)
                })
                .data()
            })
        };
        expr.transform_up(without_calls).data()
    })?;
    if calls.is_empty() || !is_allowed {
        return Ok(Transformed::no(node));
    }
    let has_aggregate = own.is_some();
    let lifted = lifted.map_children(|input| with_calls(input, &calls, has_aggregate))?.data;
    let (exprs, input) = (lifted.expressions(), merge_schema(&lifted.inputs()));
    match exprs.iter().flat_map(Expr::column_refs).all(|column| input.has_column(column)) {
        true => lifted.recompute_schema().map(Transformed::yes),
        false => Ok(Transformed::no(node)),
    }
}

/// The aggregate of the same `SELECT`. That of a derived table lies under a projection.
fn own_aggregate(mut plan: &LogicalPlan) -> Option<&Aggregate> {
    while let LogicalPlan::Filter(_) | LogicalPlan::Window(_) = plan {
        plan = plan.inputs()[0];
    }
    if let LogicalPlan::Aggregate(aggregate) = plan { Some(aggregate) } else { None }
}

fn with_calls(
    plan: LogicalPlan,
    calls: &[Expr],
    has_aggregate: bool,
) -> Result<Transformed<LogicalPlan>> {
    let (input, groups, own) = match plan {
        LogicalPlan::Aggregate(own) => (own.input, own.group_expr, own.aggr_expr),
        _ if has_aggregate || matches!(plan, LogicalPlan::Window(_)) => {
            let plan = plan.map_children(|input| with_calls(input, calls, has_aggregate))?;
            return plan.map_data(LogicalPlan::recompute_schema);
        }
        _ => (Arc::new(plan), vec![], vec![]),
    };
    let aggregate = Aggregate::try_new(input, groups, [&own, calls].concat())?;
    Ok(Transformed::yes(LogicalPlan::Aggregate(aggregate)))
}

/// Replaces the calls that belong to `rows` by references to their results.
fn take_calls(
    node: LogicalPlan,
    rows: &DFSchema,
    calls: &mut Vec<Expr>,
    names: &mut Names,
) -> Result<Transformed<LogicalPlan>> {
    let is_of_rows =
        |part: &Expr| matches!(part, Expr::OuterReferenceColumn(_, column) if binds(rows, column));
    let is_outer = |call: &Expr| {
        any_part(call, is_of_rows) && !call.any_column_refs() && read_by_subqueries(call).is_empty()
    };
    let aggregate = match &node {
        LogicalPlan::Aggregate(own) if own.aggr_expr.iter().any(is_outer) => own,
        _ => return Ok(Transformed::no(node)),
    };
    let (mut outputs, mut kept) = (Vec::from_iter(columns_of(&node)), vec![]);
    let first_call = outputs.len() - aggregate.aggr_expr.len();
    for (output, call) in outputs[first_call..].iter_mut().zip(&aggregate.aggr_expr) {
        if !is_outer(call) {
            kept.push(call.clone());
            continue;
        }
        let lifted = call.clone().unalias().transform_up(|part| match part {
            Expr::OuterReferenceColumn(_, column) if binds(rows, &column) => {
                Ok(Transformed::yes(Expr::Column(column)))
            }
            other => Ok(Transformed::no(other)),
        });
        let name = names.next("__aggregate_");
        let lifted = lifted?.data.alias(&name);
        let result = Expr::OuterReferenceColumn(lifted.to_field(rows)?.1, Column::from_name(name));
        *output = result.alias(output.qualified_name().1);
        calls.push(lifted);
    }
    let mut input = Arc::clone(&aggregate.input);
    if !kept.is_empty() || !aggregate.group_expr.is_empty() {
        let rest = Aggregate::try_new(input, aggregate.group_expr.clone(), kept)?;
        input = Arc::new(LogicalPlan::Aggregate(rest));
    }
    LogicalPlanBuilder::from(input).project(outputs)?.build().map(Transformed::yes)
}
