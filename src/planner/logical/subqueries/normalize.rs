//! Gives the plan the few shapes that unnesting expects. DataFusion refuses all that is changed here.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::builder::project;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{
    Aggregate, Expr, Join, LogicalPlan, LogicalPlanBuilder, Sort, Values,
};

use super::outer_aggregates;
use super::scope::{
    as_subquery, binds, free_references, has_subquery, is_lateral, map_named, map_subquery,
    needs_join, read_by_subqueries,
};
use crate::compat::map_expressions;
use crate::hint::row_fields;
use crate::planner::logical::ranked::{Names, columns_of, named, projection, union_all};

pub(super) fn normalize(plan: LogicalPlan, names: &mut Names) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        let changed = match &node {
            LogicalPlan::Sort(sort) => with_missing_columns(sort)?,
            LogicalPlan::Aggregate(aggregate) => with_plain_grouping_sets(aggregate)?,
            LogicalPlan::Values(values) => as_union(values, names)?,
            LogicalPlan::Join(join) => as_lateral(join),
            _ => None,
        };
        let node = changed.map_or(Transformed::no(node), Transformed::yes);
        node.transform_data(|node| with_row_fields(node, names))?
            .transform_data(|node| outer_aggregates::lift(node, names))
    })
}

/// A subquery in `ORDER BY` may read columns that the select list leaves out.
fn with_missing_columns(sort: &Sort) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Projection(list) = &*sort.input else { return Ok(None) };
    let mut missing: Vec<Column> = vec![];
    for column in sort.expr.iter().flat_map(|key| read_by_subqueries(&key.expr)) {
        let is_left_out = !binds(&list.schema, &column) && binds(list.input.schema(), &column);
        if is_left_out && !missing.contains(&column) {
            missing.push(column);
        }
    }
    if missing.is_empty() {
        return Ok(None);
    }
    let wider = list.expr.iter().cloned().chain(missing.into_iter().map(Expr::Column));
    let input = Arc::new(projection(wider.collect(), Arc::clone(&list.input))?);
    project(LogicalPlan::Sort(Sort { input, ..sort.clone() }), columns_of(&sort.input)).map(Some)
}

fn is_dependent(expr: &Expr) -> bool {
    expr.contains_outer() || needs_join(expr)
}

/// A member of a grouping set cannot have an alias, so one that will change is computed below.
fn with_plain_grouping_sets(aggregate: &Aggregate) -> Result<Option<LogicalPlan>> {
    let [Expr::GroupingSet(_)] = &aggregate.group_expr[..] else { return Ok(None) };
    let mut members = grouping_set_to_exprlist(&aggregate.group_expr)?;
    members.retain(|member| is_dependent(member));
    if members.is_empty() {
        return Ok(None);
    }
    let name = |member: &Expr| member.schema_name().to_string();
    let computed = members.iter().map(|&member| member.clone().alias(name(member)));
    let input = LogicalPlanBuilder::from(Arc::clone(&aggregate.input))
        .project(columns_of(&aggregate.input).chain(computed))?;
    let mut node = aggregate.clone();
    node.input = Arc::new(input.build()?);
    let node = map_named(LogicalPlan::Aggregate(node), |expr| {
        let replaced = expr.transform_down(|part| match members.contains(&&part) {
            true => Ok(Transformed::yes(named(name(&part)))),
            false => Ok(Transformed::no(part)),
        });
        replaced.data()
    });
    node?.recompute_schema().map(Some)
}

/// `VALUES` has no input to join with, but a select list has.
fn as_union(values: &Values, names: &mut Names) -> Result<Option<LogicalPlan>> {
    if !values.values.iter().flatten().any(|value| value.contains_outer() || has_subquery(value)) {
        return Ok(None);
    }
    let rows =
        values.values.iter().map(|row| Ok((LogicalPlanBuilder::empty(true).build()?, row.clone())));
    union_all(rows.collect::<Result<_>>()?, values.schema.columns(), names).map(Some)
}

/// The SQL planner marks a lateral join only if the very next table reads the left input itself.
fn as_lateral(join: &Join) -> Option<LogicalPlan> {
    if is_lateral(join) {
        return None;
    }
    let has_lateral =
        join.right.exists(|node| Ok(matches!(node, LogicalPlan::Subquery(_)))).ok()?;
    let direct = join.right.all_out_ref_exprs();
    let reads_left = free_references(&join.right).into_iter().any(|(field, column)| {
        binds(join.left.schema(), &column)
            && (has_lateral || !direct.contains(&Expr::OuterReferenceColumn(field, column)))
    });
    reads_left.then(|| {
        let right = LogicalPlan::Subquery(as_subquery(LogicalPlan::clone(&join.right)));
        LogicalPlan::Join(Join { right: Arc::new(right), ..join.clone() })
    })
}

/// The subquery of a row-valued `IN` gets its several columns back.
fn with_row_fields(node: LogicalPlan, names: &mut Names) -> Result<Transformed<LogicalPlan>> {
    let fields_of = |expr: &Expr| {
        let LogicalPlan::Projection(list) = &*super::scope::subquery_of(expr)?.subquery else {
            return None;
        };
        Some((row_fields(list.expr.first()?)?.to_vec(), Arc::clone(&list.input)))
    };
    map_expressions(node, |expr| {
        expr.transform_up(|part| {
            let Some((fields, input)) = fields_of(&part) else { return Ok(Transformed::no(part)) };
            let fields = fields.into_iter().map(|field| field.alias(names.next("__field_")));
            map_subquery(part, |_| LogicalPlanBuilder::from(input).project(fields)?.build())
        })
    })
}
