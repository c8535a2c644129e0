//! Which subqueries DataFusion 55 is known to plan rightly, and which statements it answers at all.
//!
//! DataFusion moves each correlated filter to the top of its subquery, and does not look at most of
//! the nodes on the way. So the shapes that it gets right are listed here, and all others are ours.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Column, DFSchema, ExprSchema, JoinType};
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, Join, LogicalPlan, Operator, lit,
};
use datafusion::optimizer::{Analyzer, Optimizer, OptimizerContext};

use super::pull_up::bounds_of;
use super::scope::{any_part, binds, free_references, has_subquery, is_correlated, needs_join};
use crate::compat::NULL_AWARE_JOINS_TAKE_ROWS;
use crate::hint::row_fields;
use crate::planner::trees::any_node;

/// What is wanted of a subquery's rows.
#[derive(Clone, Copy, PartialEq)]
enum Usage {
    Existence,
    Membership,
    Scalar,
    Lateral { has_condition: bool },
}

/// Whether DataFusion's own rules leave nothing that its physical planner would refuse.
pub(super) fn answers(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    let context = OptimizerContext::new_with_config_options(Arc::new(config.clone()));
    let optimized = Analyzer::new()
        .execute_and_check(plan.clone(), config, |_, _| {})
        .and_then(|plan| Optimizer::new().optimize(plan, &context, |_, _| {}));
    let is_refused = |node: &LogicalPlan| {
        let is_left_over = |input: &&LogicalPlan| matches!(input, LogicalPlan::Subquery(_));
        matches!(node, LogicalPlan::Join(join) if join.null_aware && join.on.len() > 1)
            && !NULL_AWARE_JOINS_TAKE_ROWS
            || node.inputs().iter().any(is_left_over)
            || reads_missing_column(node)
            || node.expressions().iter().any(|expr| expr.contains_outer() || needs_join(expr))
    };
    optimized.and_then(|plan| any_node(&plan, is_refused)).is_ok_and(|is_refused| !is_refused)
}

fn reads_missing_column(node: &LogicalPlan) -> bool {
    let (inputs, exprs) = (node.inputs(), node.expressions());
    let is_there = |column| inputs.iter().any(|input| input.schema().has_column(column));
    !inputs.is_empty() && !exprs.iter().flat_map(Expr::column_refs).all(is_there)
}

/// For one term of a `WHERE` or a `HAVING`.
pub(super) fn is_right_term(term: &Expr, outer: &DFSchema) -> bool {
    let (inner, is_negated) =
        if let Expr::Not(inner) = term { (&**inner, true) } else { (term, false) };
    match inner {
        // This becomes a null-aware anti join, which takes one key, and looks for NULLs in columns.
        Expr::InSubquery(test)
            if test.negated != is_negated && !is_correlated(&test.subquery.subquery) =>
        {
            let is_strict = |part: &Expr| matches!(part, Expr::Column(_) | Expr::Cast(_));
            let has_null_column = test.expr.column_refs().into_iter().any(|column| {
                outer.field_from_column(column).is_ok_and(|field| field.is_nullable())
            });
            test.expr.any_column_refs()
                && (has_null_column || !any_part(&test.expr, |part| !is_strict(part)))
                && compares_rightly(&test.expr, &test.subquery.subquery, outer)
                || is_right(term, outer, false)
        }
        _ => is_right(term, outer, false),
    }
}

/// `tells_null` says whether NULL must be told from false here.
fn is_right(expr: &Expr, outer: &DFSchema, tells_null: bool) -> bool {
    let (mut pending, mut is_right) = (vec![(expr, tells_null)], true);
    while is_right && let Some((expr, tells_null)) = pending.pop() {
        is_right = match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
                pending.extend([(&**left, tells_null), (&**right, tells_null)]);
                true
            }
            // DataFusion's `IN` is never NULL.
            Expr::InSubquery(test) if !tells_null && !test.negated => {
                compares_rightly(&test.expr, &test.subquery.subquery, outer)
            }
            _ => !any_part(expr, |part| !is_right_in_filter(part, outer)),
        };
    }
    is_right
}

fn is_right_in_filter(part: &Expr, outer: &DFSchema) -> bool {
    match part {
        Expr::Exists(test) => pulls_up(&test.subquery.subquery, outer, Usage::Existence),
        Expr::InSubquery(InSubquery { expr, subquery, .. }) => {
            !expr.nullable(outer).unwrap_or(true)
                && !subquery.subquery.schema().fields().iter().any(|own| own.is_nullable())
                && compares_rightly(expr, &subquery.subquery, outer)
        }
        Expr::SetComparison(test) => {
            let (plan, columns) = (&test.subquery.subquery, test.expr.column_refs());
            !columns.into_iter().any(|column| plan.schema().has_column(column))
                && !test.expr.is_volatile()
                && compares_rightly(&test.expr, plan, outer)
        }
        Expr::ScalarSubquery(scalar) => pulls_up(&scalar.subquery, outer, Usage::Scalar),
        _ => true,
    }
}

pub(super) fn is_right_in_select_list(expr: &Expr, outer: &DFSchema) -> bool {
    let is_test = |part: &Expr| {
        matches!(part, Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_))
    };
    !any_part(expr, |part| is_test(part) || !is_right_in_filter(part, outer))
}

pub(super) fn is_right_lateral(join: &Join) -> bool {
    let right = match &*join.right {
        LogicalPlan::SubqueryAlias(alias) => &alias.input,
        other => other,
    };
    let LogicalPlan::Subquery(lateral) = right else { return false };
    let has_condition = join.filter.as_ref().is_some_and(|filter| *filter != lit(true));
    matches!(join.join_type, JoinType::Inner | JoinType::Left)
        && join.on.is_empty()
        && !join.filter.as_ref().is_some_and(needs_join)
        && pulls_up(&lateral.subquery, join.left.schema(), Usage::Lateral { has_condition })
}

fn compares_rightly(operand: &Expr, plan: &LogicalPlan, outer: &DFSchema) -> bool {
    row_fields(operand).is_none()
        && !operand.contains_outer()
        && !needs_join(operand)
        && pulls_up(plan, outer, Usage::Membership)
}

/// Whether the subquery is a chain of nodes through which its correlated terms may rise.
fn pulls_up(plan: &LogicalPlan, outer: &DFSchema, wanted: Usage) -> bool {
    let is_taken = |name: &str| binds(outer, &Column::from_name(name));
    let references = free_references(plan);
    if references.is_empty() && wanted == Usage::Scalar {
        return true;
    }
    if references.iter().any(|(_, column)| !binds(outer, column))
        || plan.schema().fields().iter().any(|field| is_taken(field.name()))
    {
        return false;
    }
    let is_set = matches!(wanted, Usage::Existence | Usage::Membership);
    let (mut node, mut above, mut aggregate) = (plan, Vec::<&LogicalPlan>::new(), None);
    let mut risen: Vec<&Column> = vec![];
    while is_correlated(node) {
        let passes = match node {
            _ if node.expressions().iter().any(has_subquery) => false,
            LogicalPlan::Filter(filter) => {
                let input = filter.input.schema();
                let mut terms = split_conjunction(&filter.predicate);
                terms.retain(|term| term.contains_outer());
                risen.extend(terms.iter().flat_map(|term| term.column_refs()));
                !references.iter().any(|(_, column)| input.has_column(column))
                    && (aggregate.is_none() || terms.iter().all(|term| is_key(term, input)))
            }
            _ if node.contains_outer_reference() => false,
            LogicalPlan::Projection(_) => true,
            LogicalPlan::Distinct(Distinct::All(_)) => is_set && aggregate.is_none(),
            LogicalPlan::Limit(limit) => {
                wanted == Usage::Existence
                    && above.is_empty()
                    && matches!(bounds_of(limit), Some((0, _)))
            }
            LogicalPlan::Aggregate(own) if aggregate.replace(own).is_none() => {
                match &own.group_expr[..] {
                    [Expr::GroupingSet(_)] => false,
                    // Only a plain select list gets the values of an aggregate without rows.
                    [] => {
                        matches!(wanted, Usage::Scalar | Usage::Lateral { has_condition: false })
                            && matches!(above[..], [LogicalPlan::Projection(_)])
                    }
                    _ => true,
                }
            }
            _ => false,
        };
        if !passes {
            return false;
        }
        above.push(node);
        node = node.inputs()[0];
    }
    // A risen column is added to each select list on its way, and is then found by its name alone.
    let has_namesake = |column: &&Column| {
        let lists = above.iter().filter(|node| matches!(node, LogicalPlan::Projection(_)));
        let others =
            lists.flat_map(|list| list.schema().columns()).chain(risen.iter().copied().cloned());
        is_taken(&column.name) || { others }
            .any(|other| other.name == column.name && other != **column)
    };
    let is_risen = |group: &Expr| group.try_as_col().is_some_and(|column| risen.contains(&column));
    let is_one_row = aggregate
        .is_some_and(|own| !own.aggr_expr.is_empty() && own.group_expr.iter().all(is_risen));
    !risen.iter().any(has_namesake) && (wanted != Usage::Scalar || is_one_row)
}

/// Whether the term matches one group of an inner column at most. A lossy cast could merge several.
fn is_key(term: &Expr, schema: &DFSchema) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = term else { return false };
    let is_key = |inner: &Expr, outer: &Expr| {
        let (Ok(one), Ok(other)) = (inner.get_type(schema), outer.get_type(schema)) else {
            return false;
        };
        matches!(inner, Expr::Column(_))
            && !outer.any_column_refs()
            && (one == other
                || one.is_integer() && other.is_integer()
                || one.is_string() && other.is_string())
    };
    is_key(left, right) || is_key(right, left)
}
