//! Compares intervals by their lengths, where DataFusion compares them field by field.
//!
//! Only what is compared changes. An interval that is passed on keeps its months and days.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Case, Expr, ExprSchemable, cast};

use super::times::{literal_as, mixed};
use crate::functions::intervals::{INTERVAL, duration_in, length, nanoseconds};
use crate::planner::logical::traps::compared;

fn is_interval(expr: &Expr, schema: &DFSchema) -> bool {
    matches!(expr.get_type(schema), Ok(DataType::Interval(_)))
}

/// The operands of which an interval is one or another. Empty for any other expression.
fn choices<'a>(expr: &'a Expr, schema: &DFSchema) -> Vec<&'a Expr> {
    let is_choice = !matches!(expr, Expr::BinaryExpr(_)) && is_interval(expr, schema);
    if is_choice { mixed(expr) } else { vec![] }
}

/// The unit in which to compare the operands. Without a duration among them, there is none.
fn unit_for(mut operands: Vec<&Expr>, schema: &DFSchema) -> Option<TimeUnit> {
    let (mut unit, mut has_fine_digits) = (None, false);
    while let Some(operand) = operands.pop() {
        let operand = duration_in(operand).map_or(operand, |(duration, _)| duration);
        operands.extend(choices(operand, schema));
        if let Ok(DataType::Duration(own)) = operand.get_type(schema) {
            unit = unit.max(Some(own.max(TimeUnit::Microsecond)));
        } else if let Some(ScalarValue::IntervalMonthDayNano(Some(span))) =
            literal_as(operand, &INTERVAL)
        {
            has_fine_digits |= nanoseconds(span) % 1000 != 0;
        }
    }
    unit.map(|unit| if has_fine_digits { TimeUnit::Nanosecond } else { unit })
}

fn length_of(expr: Expr, unit: Option<TimeUnit>, schema: &DFSchema) -> Result<Expr> {
    let duration = duration_in(&expr).filter(|_| unit.is_some()).map(|(own, _)| own.clone());
    let expr = duration.unwrap_or(expr);
    let choices = Vec::from_iter(choices(&expr, schema).into_iter().cloned());
    Ok(match (expr.get_type(schema), unit) {
        (Ok(DataType::Duration(own)), Some(unit)) if own == unit => expr,
        (Ok(DataType::Duration(_) | DataType::Null), Some(unit)) => {
            cast(expr, DataType::Duration(unit))
        }
        _ if choices.is_empty() => length(expr, unit),
        _ => with_lengths(expr, &choices, unit, schema)?.data,
    })
}

fn with_lengths(
    expr: Expr,
    operands: &[Expr],
    unit: Option<TimeUnit>,
    schema: &DFSchema,
) -> Result<Transformed<Expr>> {
    expr.map_children(|own| match operands.contains(&own) {
        true => length_of(own, unit, schema).map(Transformed::yes),
        false => Ok(Transformed::no(own)),
    })
}

/// It must see a comparison before its operands.
pub(super) fn corrected(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let operands = compared(&expr);
    if operands.iter().any(|own| is_interval(own, schema)) {
        let (unit, operands) =
            (unit_for(operands.clone(), schema), Vec::from_iter(operands.into_iter().cloned()));
        return with_lengths(expr, &operands, unit, schema);
    }
    let Expr::ScalarFunction(call) = &expr else { return Ok(Transformed::no(expr)) };
    if !["greatest", "least", "nullif"].contains(&call.name())
        || !call.args.iter().any(|own| is_interval(own, schema))
    {
        return Ok(Transformed::no(expr));
    }
    // The result is the first argument that has the resulting length.
    let (unit, data_type) = (unit_for(vec![&expr], schema), expr.get_type(schema)?);
    let wanted = length_of(expr.clone(), unit, schema)?;
    let branch = |own: &Expr| {
        let is_chosen = length_of(own.clone(), unit, schema)?.eq(wanted.clone());
        Ok((Box::new(is_chosen), Box::new(cast(own.clone(), data_type.clone()))))
    };
    let branches = call.args.iter().map(branch).collect::<Result<_>>()?;
    Ok(Transformed::yes(Expr::Case(Case::new(None, branches, None))))
}
