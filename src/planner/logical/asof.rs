//! An as-of join: a left join that keeps the closest row that satisfies a comparison.

use std::sync::Arc;

use datafusion::common::{JoinType, Result, plan_err};
use datafusion::logical_expr::{BinaryExpr, Expr, Join, LogicalPlan, LogicalPlanBuilder, Operator};

use super::ranked::{Cut, Names, numbered};

pub(super) fn lower(join: &Join, comparison: &Expr, names: &mut Names) -> Result<LogicalPlan> {
    let reads = |expr: &Expr, input: &LogicalPlan| {
        let columns = expr.column_refs();
        !columns.is_empty() && columns.iter().all(|column| input.schema().has_column(column))
    };
    let (key, is_ascending) = match comparison {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq),
            right,
        }) if reads(left, &join.left) && reads(right, &join.right) => {
            (right, matches!(op, Operator::Lt | Operator::LtEq))
        }
        _ => {
            return plan_err!(
                "MATCH_CONDITION must compare the left table with the right, in that order, by >=, >, <= or <, \
                 as in (a.t >= b.t). This is {}",
                comparison.human_display()
            );
        }
    };
    let cut = Cut { order: vec![key.clone().sort(is_ascending, false)], skip: 0, fetch: Some(1) };
    let (left, row) = numbered(LogicalPlan::clone(&join.left), Some(&cut), names)?;
    let filter = join
        .filter
        .iter()
        .cloned()
        .fold(comparison.clone(), |comparison, filter| filter.and(comparison));
    let (right, keys) = (Arc::clone(&join.right), join.on.clone());
    let joined = Join::try_new(
        Arc::new(left),
        right,
        keys,
        Some(filter),
        JoinType::Left,
        join.join_constraint,
        join.null_equality,
        false,
    )?;
    let kept = cut.of_each(row, LogicalPlanBuilder::from(LogicalPlan::Join(joined)), names)?;
    kept.project(join.schema.columns().into_iter().map(Expr::Column))?.build()
}
