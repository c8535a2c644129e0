//! Answers the expressions that DataFusion refuses, and corrects those that it gets wrong where
//! `broadcast_join.corrections` is on.

mod elapsed;
mod late_columns;
mod lengths;
pub(crate) mod null_keys;
mod refused;
mod similar;
mod times;
mod unique;
mod walk;
pub(crate) mod zones;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::traps::compared;
use crate::compat::map_expressions;
use crate::functions;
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
        if matches!(expr.op, BinaryOperator::Plus | BinaryOperator::Minus) {
            refused::keep_hours(&mut expr.left, &expr.right, schema);
            refused::keep_hours(&mut expr.right, &expr.left, schema);
        }
        if expr.op == BinaryOperator::Minus {
            times::into_one_zone([&mut expr.left, &mut expr.right], schema);
        } else if expr.op == BinaryOperator::Multiply
            && let Some(product) = refused::multiple(&expr.left, &expr.right, schema)
        {
            return Ok(PlannerResult::Planned(product));
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// The columns that a node reads. Before coercion, a `UNION` still has the types of its first input,
/// and a function of ours would be expanded for the wrong ones.
fn input_schema(node: &LogicalPlan) -> DFSchema {
    let expands = |expr: &Expr| expr.exists(|part| Ok(functions::may_expand(part))).unwrap_or(true);
    let has_union = |plan: &LogicalPlan| {
        plan.exists(|own| Ok(matches!(own, LogicalPlan::Union(_)))).unwrap_or(true)
    };
    if !node.expressions().iter().any(expands) || !has_union(node) {
        return merge_schema(&node.inputs());
    }
    let coerced = |input: &LogicalPlan| {
        TypeCoercion::new()
            .analyze(input.clone(), &ConfigOptions::default())
            .unwrap_or_else(|_| input.clone())
    };
    let inputs = Vec::from_iter(node.inputs().into_iter().map(coerced));
    merge_schema(&Vec::from_iter(&inputs))
}

/// Changes each expression that `may_change` a part of, and keeps the names of all columns. Each
/// node then goes through `finish`, before any node above it is looked at.
fn map_all(
    plan: LogicalPlan,
    may_change: impl Fn(&Expr) -> bool,
    change: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
    finish: impl Fn(LogicalPlan) -> Result<Transformed<LogicalPlan>>,
) -> Result<LogicalPlan> {
    let map_node = |plan: LogicalPlan, mut has_changed: bool| {
        let mut is_due = false;
        plan.apply_expressions(|expr| {
            is_due = is_due || expr.exists(|part| Ok(may_change(part)))?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        if !is_due {
            return if has_changed {
                plan.recompute_schema().map(Transformed::yes)
            } else {
                Ok(Transformed::no(plan))
            };
        }
        let (schema, names, columns) =
            (input_schema(&plan), NamePreserver::new(&plan), plan.schema().columns());
        let mut has_new_sets = false;
        let changed = map_expressions(plan, |expr| {
            let (name, is_set) = (names.save(&expr), matches!(expr, Expr::GroupingSet(_)));
            let changed = change(expr, &schema)?;
            has_new_sets |= is_set && changed.transformed;
            Ok(if is_set { changed } else { changed.update_data(|expr| name.restore(expr)) })
        })?;
        has_changed |= changed.transformed;
        let plan = if has_changed { changed.data.recompute_schema()? } else { changed.data };
        if !has_new_sets {
            return Ok(Transformed::new_transformed(plan, has_changed));
        }
        // The members of a grouping set cannot have aliases, so their names are restored above.
        let both = plan.schema().columns().into_iter().zip(columns);
        let kept = both.filter(|(_, old)| old.name != Aggregate::INTERNAL_GROUPING_ID);
        let renamed = kept.map(|(new, old)| match new == old {
            true => Expr::Column(new),
            false => Expr::Column(new).alias_qualified(old.relation, old.name),
        });
        LogicalPlanBuilder::from(plan).project(renamed)?.build().map(Transformed::yes)
    };
    walk::bottom_up(plan, &|plan, has_changed| map_node(plan, has_changed)?.transform_data(&finish))
}

fn unchanged<T>(node: T) -> Result<Transformed<T>> {
    Ok(Transformed::no(node))
}

/// `array_has_all` is true for a NULL list if no list of its batch has an element.
fn with_null_lists(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let Expr::ScalarFunction(call) = &expr else { return Transformed::no(expr) };
    let nullable = call
        .args
        .iter()
        .filter(|list| call.name() == "array_has_all" && list.nullable(schema).unwrap_or(false));
    let tests = Vec::from_iter(
        nullable.map(|list| list.clone().is_not_null().or(lit(ScalarValue::Boolean(None)))),
    );
    let has_tests = !tests.is_empty();
    Transformed::new_transformed(tests.into_iter().fold(expr, Expr::and), has_tests)
}

impl AnalyzerRule for CorrectTraps {
    fn name(&self) -> &str {
        "correct_traps"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let corrects = BroadcastJoinOptions::of(config).corrections;
        let is_computed =
            |part: &Expr| !matches!(part, Expr::Column(_) | Expr::Alias(_) | Expr::Literal(..));
        let may_change = |part: &Expr| {
            corrects && is_computed(part) || functions::may_expand(part) || refused::may_apply(part)
        };
        // A correction may change the unit of a time, and a macro must be expanded for the final one.
        let change = |expr: Expr, schema: &DFSchema| {
            let correct =
                |part| if corrects { times::corrected(part, schema) } else { unchanged(part) };
            let settle = |part| refused::answered(part, schema)?.transform_data(correct);
            expr.transform_up(|part| match functions::expanded(part, schema)? {
                new if new.transformed => new.transform_data(|new| new.transform_up(settle)),
                same => settle(same.data),
            })
        };
        if !corrects {
            return map_all(plan, may_change, change, unchanged);
        }
        let plan = map_all(plan, may_change, change, late_columns::with_late_columns)?;
        let change = |expr: Expr, schema: &DFSchema| {
            expr.transform_down(|part| lengths::corrected(part, schema))?.transform_data(|expr| {
                expr.transform_up(|part| match part {
                    Expr::SimilarTo(test) => similar::as_regex(test).map(Transformed::yes),
                    other => Ok(with_null_lists(other, schema)),
                })
            })
        };
        let may_change = |part: &Expr| {
            matches!(part, Expr::SimilarTo(_) | Expr::ScalarFunction(_))
                || !compared(part).is_empty()
        };
        map_all(unique::without_nullable_keys(plan)?, may_change, change, unchanged)
    }
}
