//! Corrects the traps in DataFusion, where `broadcast_join.corrections` is on.

pub(crate) mod null_keys;
mod similar;
mod times;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::options::BroadcastJoinOptions;

#[derive(Debug)]
pub(crate) struct CorrectTraps;

/// The SQL planner would refuse these before any analyzer sees them, so no answer changes.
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

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !BroadcastJoinOptions::of(config).corrections {
            return Ok(plan);
        }
        let mut has_changed = false;
        plan.transform_up_with_subqueries(|plan| {
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));

            let corrected = plan.map_expressions(|expr| {
                let name = names.save(&expr);
                let expr = expr.transform_up(|part| match part {
                    Expr::SimilarTo(test) => similar::as_regex(test).map(Transformed::yes),

                    other => times::corrected(other, &schema),
                })?;
                Ok(expr.update_data(|expr| name.restore(expr)))
            })?;
            has_changed |= corrected.transformed;
            corrected.map_data(|plan| if has_changed { plan.recompute_schema() } else { Ok(plan) })
        })
        .data()
    }
}
