//! `NOT IN`, `ALL` and `ANY` with a subquery.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ExprSchema, Result};
use datafusion::logical_expr::expr::{Exists, SetComparison};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlanBuilder, Operator, Subquery};

use crate::planner::traps::{confuses_names, correlated_not_in};

/// Its column under a name that nothing else has.
fn renamed(subquery: &Subquery, aliases: &mut usize) -> Result<LogicalPlanBuilder> {
    *aliases += 1;
    let value = Expr::from(subquery.subquery.schema().qualified_field(0));
    LogicalPlanBuilder::from(Arc::clone(&subquery.subquery))
        .project([value.alias(format!("__inner_{aliases}"))])
}

pub(super) fn with_own_name(
    mut test: SetComparison,
    aliases: &mut usize,
) -> Result<Transformed<Expr>> {
    let is_trap = confuses_names(&test);
    if is_trap {
        test.subquery =
            test.subquery.with_plan(Arc::new(renamed(&test.subquery, aliases)?.build()?));
    }
    Ok(Transformed::new_transformed(Expr::SetComparison(test), is_trap))
}

/// For a filter, in which NULL is as good as false.
pub(super) fn without_not_in(
    condition: Expr,
    schema: &DFSchema,
    aliases: &mut usize,
) -> Result<Transformed<Expr>> {
    if matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. })) {
        return condition.map_children(|part| without_not_in(part, schema, aliases));
    }
    let Some(test) = correlated_not_in(&condition).filter(|test| {
        !test.expr.contains_outer() && test.subquery.subquery.schema().fields().len() == 1
    }) else {
        return Ok(Transformed::no(condition));
    };
    let outer = test.expr.as_ref().clone().transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(Expr::OuterReferenceColumn(
            Arc::clone(schema.field_from_column(&column)?),
            column,
        ))),
        other => Ok(Transformed::no(other)),
    });
    let outer = outer.data()?;
    let mut has_none = |matching: &dyn Fn(Expr) -> Expr| -> Result<Expr> {
        let rows = renamed(&test.subquery, aliases)?;
        let inner = Expr::from(rows.schema().qualified_field(0));
        let plan = rows.filter(matching(inner))?.build()?;
        let subquery = Subquery {
            outer_ref_columns: plan.all_out_ref_exprs(),
            subquery: Arc::new(plan),
            spans: test.subquery.spans.clone(),
        };
        Ok(Expr::Exists(Exists::new(subquery, true)))
    };
    // Apart, so that the first keeps its equality key.
    let differs = has_none(&|inner| inner.eq(outer.clone()))?;
    Ok(Transformed::yes(
        differs.and(has_none(&|inner| inner.is_null().or(outer.clone().is_null()))?),
    ))
}
