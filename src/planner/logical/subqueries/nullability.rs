//! Corrects what DataFusion's SQL planner says about NULLs in and around subqueries.
//!
//! It takes a scalar subquery for `NOT NULL` if its column is, although it may have no row. And an
//! outer reference keeps the `NOT NULL` of its table, although a `ROLLUP` above has added NULLs. The
//! optimizer would then fold `IS NULL` and `coalesce` away.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ExprSchema, Result};
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use recursive::recursive;

use super::scope::{
    any_part, binds, free_references, has_subquery, is_lateral, map_named, map_subquery,
    replace_in_plan,
};
use super::single_row::single_row;
use crate::planner::logical::traps::compared;

/// Whether the plan always gives exactly one row.
fn has_one_row(mut plan: &LogicalPlan) -> bool {
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = plan {
        plan = plan.inputs()[0];
    }
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(relation) => relation.produce_one_row,
        _ => false,
    }
}

/// The operands of a filter's own comparisons, which drop a row for NULL whatever the schema says.
fn compared_in_filter(node: &LogicalPlan) -> Vec<Expr> {
    let LogicalPlan::Filter(filter) = node else { return vec![] };
    let terms = split_conjunction(&filter.predicate);
    let is_strict =
        |term: &&&Expr| matches!(term, Expr::BinaryExpr(own) if own.op.returns_null_on_null());
    let operands = Vec::from_iter(terms.iter().filter(is_strict).flat_map(|term| compared(term)));
    let is_elsewhere = |operand: &Expr| {
        let mut others =
            terms.iter().filter(|term| !is_strict(term) || !compared(term).contains(&operand));
        others.any(|term| any_part(term, |part| part == operand))
    };
    let subqueries = operands.into_iter().filter(|own| matches!(own, Expr::ScalarSubquery(_)));
    subqueries.filter(|own| !is_elsewhere(own)).cloned().collect()
}

/// Corrects a subquery, after marking its references to nullable columns of `outer` as nullable.
fn corrected_within(mut plan: LogicalPlan, outer: &DFSchema) -> Result<Transformed<LogicalPlan>> {
    let nullable = |column: &Column| {
        let field = outer.field_from_column(column).ok().filter(|_| binds(outer, column))?;
        field.is_nullable().then(|| Expr::OuterReferenceColumn(Arc::clone(field), column.clone()))
    };
    let is_stale = free_references(&plan)
        .iter()
        .any(|(field, column)| !field.is_nullable() && nullable(column).is_some());
    if is_stale {
        let marked = replace_in_plan(plan, &nullable)?;
        plan = marked
            .transform_up_with_subqueries(|node| node.recompute_schema().map(Transformed::yes))?
            .data;
    }
    let plan = corrected(plan)?;
    Ok(Transformed::new_transformed(plan.data, plan.transformed || is_stale))
}

#[recursive]
pub(super) fn corrected(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (is_lateral, mut left) = (matches!(&plan, LogicalPlan::Join(own) if is_lateral(own)), None);
    let node = plan.map_children(|input| {
        let input = match left.take() {
            Some(left) => corrected_within(input, &Arc::unwrap_or_clone(left))?,
            None => corrected(input)?,
        };
        left = is_lateral.then(|| Arc::clone(input.data.schema()));
        Ok(input)
    })?;
    let (mut has_changed, mut node) = (node.transformed, node.data);
    if node.expressions().iter().any(has_subquery) {
        let outer = merge_schema(&node.inputs());
        let compared = compared_in_filter(&node);
        let mut of_part = |part: Expr| {
            let is_exempt = compared.contains(&part);
            let part = map_subquery(part, |plan| {
                let plan = corrected_within(plan, &outer)?;
                has_changed |= plan.transformed;
                Ok(plan.data)
            })?;
            match &part.data {
                Expr::ScalarSubquery(scalar)
                    if !is_exempt
                        && !part.data.nullable(&outer)?
                        && !has_one_row(&scalar.subquery) =>
                {
                    has_changed = true;
                    // The optimizer cannot see through this call, which gives its first argument.
                    Ok(Transformed::yes(single_row().call(vec![part.data, lit(1_i64)])))
                }
                _ => Ok(part),
            }
        };
        node = map_named(node, |expr| Ok(expr.transform_up(&mut of_part)?.data))?;
    }
    Ok(if has_changed { Transformed::yes(node.recompute_schema()?) } else { Transformed::no(node) })
}
