//! Corrects the traps in DataFusion, for a session that is ours alone.

mod similar;
mod subqueries;
mod times;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::BinaryOperator;

pub(super) fn register(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(CorrectTraps));
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(CorrectTraps));
    builder
}

#[derive(Debug)]
struct CorrectTraps;

/// The SQL planner would refuse these before any analyzer sees them.
impl ExprPlanner for CorrectTraps {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        if expr.op == BinaryOperator::Minus {
            times::into_one_zone([&mut expr.left, &mut expr.right], schema);
        }
        Ok(PlannerResult::Original(expr))
    }
}

impl AnalyzerRule for CorrectTraps {
    fn name(&self) -> &str {
        "correct_traps"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let (mut has_changed, mut aliases) = (false, 0);
        plan.transform_up_with_subqueries(|plan| {
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            let is_filter = matches!(plan, LogicalPlan::Filter(_));
            let corrected = plan.map_expressions(|expr| {
                let name = names.save(&expr);
                let expr = expr.transform_up(|part| match part {
                    Expr::SimilarTo(test) => similar::as_regex(test).map(Transformed::yes),
                    Expr::SetComparison(test) => subqueries::with_own_name(test, &mut aliases),
                    other => times::corrected(other, &schema),
                })?;
                let expr = expr.transform_data(|expr| match is_filter {
                    true => subqueries::without_not_in(expr, &schema, &mut aliases),
                    false => Ok(Transformed::no(expr)),
                })?;
                Ok(expr.update_data(|expr| name.restore(expr)))
            })?;
            has_changed |= corrected.transformed;
            corrected.map_data(|plan| if has_changed { plan.recompute_schema() } else { Ok(plan) })
        })
        .data()
    }
}
