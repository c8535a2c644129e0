//! Which query an outer reference belongs to.
//!
//! DataFusion's references name a column, but no level. One belongs to the nearest node around its
//! subquery whose input has that column. A reference is *free* in a plan if no node of that plan
//! binds it.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DFSchemaRef, ExprSchema, Result};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Subquery};
use recursive::recursive;

use crate::compat::map_expressions;

pub(super) type Reference = (FieldRef, Column);
type Replacement<'a> = &'a dyn Fn(&Column) -> Option<Expr>;

pub(super) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. }) => Some(subquery),
        _ => None,
    }
}

/// Changes the plan of an expression that is a subquery.
pub(super) fn map_subquery(
    mut expr: Expr,
    change: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<Transformed<Expr>> {
    let (Expr::ScalarSubquery(subquery)
    | Expr::Exists(Exists { subquery, .. })
    | Expr::InSubquery(InSubquery { subquery, .. })
    | Expr::SetComparison(SetComparison { subquery, .. })) = &mut expr
    else {
        return Ok(Transformed::no(expr));
    };
    *subquery = as_subquery(change(Arc::unwrap_or_clone(std::mem::take(&mut subquery.subquery)))?);
    Ok(Transformed::yes(expr))
}

pub(super) fn as_subquery(plan: LogicalPlan) -> Subquery {
    let outer_ref_columns = plan.all_out_ref_exprs();
    Subquery { subquery: Arc::new(plan), outer_ref_columns, spans: Default::default() }
}

pub(super) fn any_part(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(true)
}

pub(super) fn has_subquery(expr: &Expr) -> bool {
    any_part(expr, |part| subquery_of(part).is_some())
}

/// Whether it holds a subquery other than an uncorrelated scalar one, which is just a constant.
pub(super) fn needs_join(expr: &Expr) -> bool {
    any_part(expr, |part| match part {
        Expr::ScalarSubquery(scalar) => is_correlated(&scalar.subquery),
        other => subquery_of(other).is_some(),
    })
}

/// Unlike `DFSchema::has_column`, this takes no missing qualifier for a wildcard.
pub(super) fn binds(schema: &DFSchema, column: &Column) -> bool {
    schema
        .iter()
        .any(|(table, own)| *own.name() == column.name && table == column.relation.as_ref())
}

/// Whether the right input may read the left one.
pub(super) fn is_lateral(join: &Join) -> bool {
    let mut right = &*join.right;
    while let LogicalPlan::SubqueryAlias(alias) = right {
        right = &alias.input;
    }
    matches!(right, LogicalPlan::Subquery(_))
}

pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    !free_references(plan).is_empty()
}

/// Calls `visit` with every part of the node's own expressions.
fn for_each_part(node: &LogicalPlan, mut visit: impl FnMut(&Expr)) {
    let _ = node.apply_expressions(|expr| {
        expr.apply(|part| {
            visit(part);
            Ok(TreeNodeRecursion::Continue)
        })
    });
}

/// Each comes once.
#[recursive]
pub(super) fn free_references(plan: &LogicalPlan) -> Vec<Reference> {
    let (inputs, mut found) = (plan.inputs(), Vec::<Reference>::new());
    let mut add = |references: Vec<Reference>, binders: &[&LogicalPlan]| {
        for (field, column) in references {
            let is_bound = binders.iter().any(|input| binds(input.schema(), &column));
            if !is_bound && found.iter().all(|(_, known)| *known != column) {
                found.push((field, column));
            }
        }
    };
    for_each_part(plan, |part| match (part, subquery_of(part)) {
        (Expr::OuterReferenceColumn(field, column), _) => {
            add(vec![(Arc::clone(field), column.clone())], &[])
        }
        (_, Some(subquery)) => add(free_references(&subquery.subquery), &inputs),
        _ => {}
    });
    let is_lateral = matches!(plan, LogicalPlan::Join(join) if is_lateral(join));
    for (nth, input) in inputs.iter().enumerate() {
        add(free_references(input), if is_lateral { &inputs[..nth] } else { &[] });
    }
    found
}

/// The columns that the subqueries in an expression read from outside themselves.
pub(super) fn read_by_subqueries(expr: &Expr) -> Vec<Column> {
    let mut columns = vec![];
    let _ = expr.apply(|part| {
        let references = subquery_of(part).map(|own| free_references(&own.subquery));
        columns.extend(references.into_iter().flatten().map(|(_, column)| column));
        Ok(TreeNodeRecursion::Continue)
    });
    columns
}

/// How deep its subqueries lie.
#[recursive]
pub(super) fn nesting(plan: &LogicalPlan) -> usize {
    let of_inputs = plan.inputs().into_iter().map(nesting).max().unwrap_or(0);
    let mut depth = of_inputs + usize::from(matches!(plan, LogicalPlan::Subquery(_)));
    for_each_part(plan, |part| {
        depth = depth.max(subquery_of(part).map_or(0, |own| 1 + nesting(&own.subquery)));
    });
    depth
}

fn input_schemas(node: &LogicalPlan) -> Vec<DFSchemaRef> {
    node.inputs().into_iter().map(|input| Arc::clone(input.schema())).collect()
}

/// Changes a node's expressions, and keeps the names of its columns.
pub(super) fn map_named(
    node: LogicalPlan,
    mut change: impl FnMut(Expr) -> Result<Expr>,
) -> Result<LogicalPlan> {
    let preserver = NamePreserver::new(&node);
    let changed = map_expressions(node, |expr| {
        let name = preserver.save(&expr);
        Ok(Transformed::yes(name.restore(change(expr)?)))
    });
    changed.data()
}

/// Replaces the free references in a node's own expressions, and in their subqueries.
pub(super) fn replace_in_node(node: LogicalPlan, replace: Replacement) -> Result<LogicalPlan> {
    let inputs = input_schemas(&node);
    let unless_bound = |column: &Column| {
        replace(column).filter(|_| !inputs.iter().any(|input| binds(input, column)))
    };
    map_named(node, |expr| {
        let replaced = expr.transform_up(|part| match &part {
            Expr::OuterReferenceColumn(_, column) => {
                Ok(replace(column).map_or(Transformed::no(part), Transformed::yes))
            }
            _ => map_subquery(part, |plan| replace_in_plan(plan, &unless_bound)),
        });
        replaced.data()
    })
}

/// Replaces free references by values of the same types.
#[recursive]
pub(super) fn replace_in_plan(plan: LogicalPlan, replace: Replacement) -> Result<LogicalPlan> {
    let left = match &plan {
        LogicalPlan::Join(join) if is_lateral(join) => Some(Arc::clone(join.left.schema())),
        _ => None,
    };
    let mut binder: Option<&DFSchemaRef> = None;
    let plan = plan.map_children(|input| {
        let bound = std::mem::replace(&mut binder, left.as_ref());
        let unless_bound = |column: &Column| {
            replace(column).filter(|_| !bound.is_some_and(|left| binds(left, column)))
        };
        replace_in_plan(input, &unless_bound).map(Transformed::yes)
    });
    replace_in_node(plan?.data, replace)
}

/// Turns the columns of `outer` into outer references, for an expression that moves into a subquery.
pub(super) fn as_references(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    let replaced = expr.transform_up(|part| match part {
        Expr::Column(column) if binds(outer, &column) => {
            let field = Arc::clone(outer.field_from_column(&column)?);
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
        }
        other => Ok(Transformed::no(other)),
    });
    replaced.data()
}
