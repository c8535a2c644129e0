//! Corrects what DataFusion's SQL planner says about NULLs in and around subqueries.
//!
//! It takes a scalar subquery for `NOT NULL` if its column is, although it may have no row. And an
//! outer reference keeps the `NOT NULL` of its table, although a `ROLLUP` above has added NULLs. The
//! optimizer would then fold `IS NULL` and `coalesce` away.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ExprSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, try_cast};
use recursive::recursive;

use super::scope::{
    binds, free_references, has_subquery, is_lateral, map_named, map_subquery, replace_in_plan,
};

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
        let mut of_part = |part: Expr| {
            let is_scalar = matches!(part, Expr::ScalarSubquery(_));
            map_subquery(part, |plan| {
                let plan = corrected_within(plan, &outer)?;
                let (plan, is_changed) = (plan.data, plan.transformed);
                let needs_null = is_scalar
                    && matches!(&plan.schema().fields()[..], [only] if !only.is_nullable())
                    && !has_one_row(&plan);
                has_changed |= is_changed || needs_null;
                if !needs_null {
                    return Ok(plan);
                }
                let (table, field) = plan.schema().qualified_field(0);
                let value = try_cast(Expr::from((table, field)), field.data_type().clone());
                let value = value.alias_qualified(table.cloned(), field.name());
                LogicalPlanBuilder::from(plan).project([value])?.build()
            })
        };
        node = map_named(node, |expr| Ok(expr.transform_up(&mut of_part)?.data))?;
    }
    Ok(if has_changed { Transformed::yes(node.recompute_schema()?) } else { Transformed::no(node) })
}
