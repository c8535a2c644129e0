//! Joins that keep the closest matches of each left row: `ASOF`, under a comparison, and `NEAREST`.
//!
//! ```text
//! a ASOF JOIN b                         Filter: rank <= 1
//!   MATCH_CONDITION (a.t >= b.t)  ──►     Window: rank by a's row number, ORDER BY b.t DESC
//!                                           Left Join: a.t >= b.t
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::plan_datafusion_err;
use datafusion::common::{DFSchema, JoinType, Result, internal_err, plan_err};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr,
    lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::ranked::columns_of;
use super::ranked::{Cut, Names, named, numbered};
use crate::compat::NativeAsOf;
use crate::hint::Closest;
use crate::kernels::value_type;
use crate::planner::sharing::repeatable;

pub(super) fn lower(
    join: &Join,
    closest: Closest,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let lowered = match closest {
        Closest::AsOf(comparison) if matches!(join.join_type, JoinType::Right | JoinType::Full) => {
            with_unmatched_right_rows(join, comparison, names, config)?
        }
        Closest::AsOf(comparison) => as_of(join, comparison, names, config)?,
        Closest::Nearest { score, .. } if score.is_volatile() => {
            return plan_err!(
                "the score of NEAREST must be the same each time that it is computed"
            );
        }
        Closest::Nearest { count, is_ascending, score } => {
            let order = vec![score.clone().sort(is_ascending, false)];
            let (cut, has_score) =
                (Cut { order, skip: 0, fetch: Some(count) }, score.clone().is_not_null());
            // NULL scores come last, so an inner join can drop them from the few rows that it keeps.
            match join.join_type {
                JoinType::Inner => first_matches(join, None, cut, names)?.filter(has_score)?,
                _ => first_matches(join, Some(has_score), cut, names)?,
            }
        }
    };
    lowered.project(join.schema.columns().into_iter().map(Expr::Column))?.build()
}

/// Lowers DataFusion's own node, whose operator sorts both sides and cannot spill.
pub(super) fn lower_native(
    NativeAsOf { inputs, keys, comparison }: &NativeAsOf,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let [left, right] = inputs.map(|input| LogicalPlan::clone(input));
    let equal = keys.iter().map(|(one, other)| one.clone().eq(other.clone()));
    let on = conjunction(equal).unwrap_or(lit(true));
    match LogicalPlanBuilder::from(left).join_on(right, JoinType::Left, [on])?.build()? {
        LogicalPlan::Join(join) => lower(&join, Closest::AsOf(Some(comparison)), names, config),
        other => internal_err!("an as-of join became {}", other.display()),
    }
}

fn first_matches(
    join: &Join,
    term: Option<Expr>,
    cut: Cut,
    names: &mut Names,
) -> Result<LogicalPlanBuilder> {
    let (left, row) = numbered(LogicalPlan::clone(&join.left), Some(&cut), names)?;
    let filter = conjunction(join.filter.clone().into_iter().chain(term));
    let joined = LogicalPlan::Join(Join { left: Arc::new(left), filter, ..join.clone() });
    cut.of_each(vec![row], LogicalPlanBuilder::from(joined.recompute_schema()?), names)
}

/// The right rows are numbered, and those that are no row's closest match are joined back.
fn with_unmatched_right_rows(
    join: &Join,
    comparison: Option<&Expr>,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlanBuilder> {
    let (right, row) = numbered(LogicalPlan::clone(&join.right), None, names)?;
    let (right, chosen) =
        (repeatable(right, &names.next("__shared_"), config)?, names.next("__chosen_"));
    let join_type = if join.join_type == JoinType::Full { JoinType::Left } else { JoinType::Inner };
    let closest = Join { right: Arc::new(right.clone()), join_type, ..join.clone() };
    as_of(&closest, comparison, names, config)?
        .project(columns_of(&join.left).chain([row.clone().alias(&chosen)]))?
        .join_on(right, join.join_type, [named(chosen).eq(row)])
}

/// An inequality between the sides, as its left operand, its operator and its right operand.
fn sides_of<'a>(
    term: &'a Expr,
    join: &Join,
    may_swap: bool,
) -> Option<(&'a Expr, Operator, &'a Expr)> {
    use Operator::{Gt, GtEq, Lt, LtEq};
    let reads = |expr: &Expr, input: &LogicalPlan| {
        let columns = expr.column_refs();
        !columns.is_empty() && columns.iter().all(|column| input.schema().has_column(column))
    };
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Lt | LtEq | Gt | GtEq), right }) = term
    else {
        return None;
    };
    let orders = [(&**left, *op, &**right), (&**right, op.swap()?, &**left)];
    let mut orders = orders.into_iter().take(1 + usize::from(may_swap));
    orders.find(|(own, _, other)| reads(own, &join.left) && reads(other, &join.right))
}

fn as_of(
    join: &Join,
    comparison: Option<&Expr>,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlanBuilder> {
    let mut terms = Vec::from_iter(join.filter.iter().flat_map(split_conjunction));
    let (own, operator, key) = match comparison {
        Some(comparison) => sides_of(comparison, join, false).ok_or_else(|| {
            plan_datafusion_err!(
                "MATCH_CONDITION must compare the left table with the right, in that order, by >=, >, <= or <, \
                 as in (a.t >= b.t). This is {}",
                comparison.human_display()
            )
        })?,
        None => {
            let found = terms.extract_if(.., |term| sides_of(term, join, true).is_some());
            match Vec::from_iter(found.filter_map(|term| sides_of(term, join, true)))[..] {
                [only] => only,
                ref all => {
                    return plan_err!(
                        "an ASOF JOIN needs one inequality between its tables, as in a.t >= b.t, and has {}; \
                         MATCH_CONDITION (a.t >= b.t) before ON names the one that orders the rows",
                        all.len()
                    );
                }
            }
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
    let join = Join { right, filter: conjunction(terms.into_iter().cloned()), ..join.clone() };
    first_matches(&join, Some(binary_expr(own.clone(), operator, key)), cut, names)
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
