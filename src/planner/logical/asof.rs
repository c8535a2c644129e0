//! An as-of join: a left join that keeps the closest row that satisfies a comparison.
//!
//! ```text
//! a ASOF JOIN b                         Filter: rank <= 1
//!   MATCH_CONDITION (a.t >= b.t)  ──►     Window: rank by a's row number, ORDER BY b.t DESC
//!                                           Left Join: a.t >= b.t
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, JoinType, Result, plan_err};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::ranked::{Cut, Names, named, numbered};
use crate::kernels::value_type;

pub(super) fn lower(
    join: &Join,
    comparison: &Expr,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let reads = |expr: &Expr, input: &LogicalPlan| {
        let columns = expr.column_refs();
        !columns.is_empty() && columns.iter().all(|column| input.schema().has_column(column))
    };
    let (own, operator, key) = match comparison {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq),
            right,
        }) if reads(left, &join.left) && reads(right, &join.right) => (&**left, *op, &**right),
        _ => {
            return plan_err!(
                "MATCH_CONDITION must compare the left table with the right, in that order, by >=, >, <= or <, \
                 as in (a.t >= b.t). This is {}",
                comparison.human_display()
            );
        }
    };
    let (mut right, mut key) = (Arc::clone(&join.right), key.clone());
    // The comparison and the order must see the same value.
    if key.is_volatile() {
        let (columns, name) = (right.schema().columns(), names.next("__key_"));
        let columns = columns.into_iter().map(Expr::Column).chain([key.alias(&name)]);
        (right, key) =
            (Arc::new(LogicalPlanBuilder::from(right).project(columns)?.build()?), named(name));
    }
    // This rule runs before coercion, when a `UNION` still has the types of its first input.
    let coerced = |input: &LogicalPlan| {
        let plan = TypeCoercion::new().analyze(input.clone(), config);
        Arc::clone(plan.as_ref().unwrap_or(input).schema())
    };
    let order = as_compared(&key, &coerced(&right), &own.get_type(&coerced(&join.left))?)?;
    let is_ascending = matches!(operator, Operator::Lt | Operator::LtEq);
    let order = order.into_iter().map(|key| key.sort(is_ascending, false)).collect();
    let cut = Cut { order, skip: 0, fetch: Some(1) };
    let (left, row) = numbered(LogicalPlan::clone(&join.left), Some(&cut), names)?;
    let comparison = binary_expr(own.clone(), operator, key);
    let filter =
        join.filter.iter().cloned().fold(comparison, |comparison, filter| filter.and(comparison));
    let joined = Join::try_new(
        Arc::new(left),
        right,
        join.on.clone(),
        Some(filter),
        JoinType::Left,
        join.join_constraint,
        join.null_equality,
        false,
    )?;
    let kept =
        cut.of_each(vec![row], LogicalPlanBuilder::from(LogicalPlan::Join(joined)), names)?;
    kept.project(join.schema.columns().into_iter().map(Expr::Column))?.build()
}

/// The order of the key in the type in which it is compared with `other`: as numbers, '9' comes before '10'.
fn as_compared(key: &Expr, schema: &DFSchema, other: &DataType) -> Result<Vec<Expr>> {
    use DataType::Timestamp;
    let own = key.get_type(schema)?;
    let Some(common) = comparison_coercion(other, &own) else { return Ok(vec![key.clone()]) };
    let compared = key.clone().cast_to(&common, schema)?;
    Ok(match (value_type(&own), value_type(&common)) {
        (one, other) if one == other || one.is_string() && other.is_string() => vec![key.clone()],
        // Rounding makes ties, of which the closest is still known.
        (one, other) if one.is_numeric() && other.is_floating() => vec![compared, key.clone()],
        (one, other) if one.is_numeric() && other.is_numeric() => vec![key.clone()],
        // A finer unit may not hold every value.
        (Timestamp(unit, _), Timestamp(common_unit, _)) if unit != common_unit => vec![key.clone()],
        _ => vec![compared],
    })
}
