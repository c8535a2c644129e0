//! Gives a value to a local time that a change of the clocks has skipped or repeated.
//!
//! Arrow's cast to a zone fails on both. As in DuckDB, such a time is read with the smaller of the
//! offsets before and after the change, so as the later of two instants. Arrow's sum of a time and
//! some days or months fails there too, so [`calendar::sum`] takes its place.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::core::expr_fn::{coalesce, greatest};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit, try_cast,
};
use datafusion::optimizer::AnalyzerRule;

use super::elapsed::with_plain_sums;
use super::map_all;
use super::times::literal_as;
use crate::functions::calendar;
use crate::functions::intervals::{as_interval, constant_step};
use crate::options::BroadcastJoinOptions;

/// It runs after DataFusion's own rules, which add most such casts.
#[derive(Debug)]
pub(crate) struct ResolveLocalTimes;

/// Whether it has a zone with a name such as `Europe/Paris`, whose clocks may change.
fn is_in_region(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, Some(zone)) if !zone.starts_with(['+', '-']) && &**zone != "UTC")
}

fn is_cast_to_region(expr: &Expr) -> bool {
    matches!(expr, Expr::Cast(own) if is_in_region(own.field.data_type()))
}

fn is_sum(expr: &Expr) -> bool {
    matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::Plus | Operator::Minus, .. }))
}

fn on_calendar(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let (true, Expr::BinaryExpr(BinaryExpr { left, op, right })) = (is_sum(expr), expr) else {
        return None;
    };
    // The right operand is asked first, since the left one may be a long chain of sums.
    let (time, length) = match right.get_type(schema).ok()? {
        DataType::Interval(_) if is_in_region(&left.get_type(schema).ok()?) => (left, right),
        own if is_in_region(&own) && matches!(left.get_type(schema), Ok(DataType::Interval(_))) => {
            (right, left)
        }
        _ => return None,
    };
    if constant_step(length).is_some_and(|step| (step.months, step.days) == (0, 0)) {
        return None;
    }
    let span = as_interval(Expr::clone(length));
    Some(calendar::sum(Expr::clone(time), if *op == Operator::Minus { -span } else { span }))
}

fn resolved(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let (true, Expr::Cast(own)) = (is_cast_to_region(expr), expr) else { return None };
    let (written, zoned @ DataType::Timestamp(unit, _)) = (&*own.expr, own.field.data_type())
    else {
        return None;
    };
    let from = written.get_type(schema).ok()?;
    let is_local = matches!(from, DataType::Timestamp(_, None)) || from.is_string();
    (is_local && !written.is_volatile() && literal_as(written, zoned).is_none()).then_some(())?;
    let day = ScalarValue::DurationSecond(Some(86_400)).cast_to(&DataType::Duration(*unit)).ok()?;
    let (local, day) = (cast(written.clone(), DataType::Timestamp(*unit, None)), lit(day));
    let in_zone = |time| try_cast(time, zoned.clone());
    let before = in_zone(local.clone() - day.clone()) + day.clone();
    let after = in_zone(local + day.clone()) - day;
    Some(coalesce(vec![in_zone(written.clone()), greatest(vec![before, after])]))
}

impl AnalyzerRule for ResolveLocalTimes {
    fn name(&self) -> &str {
        "resolve_local_times"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !BroadcastJoinOptions::of(config).corrections {
            return Ok(plan);
        }
        let may_change = |part: &Expr| is_cast_to_region(part) || is_sum(part);
        let change = |expr: Expr, schema: &DFSchema| {
            expr.transform_up(|part| {
                let new = resolved(&part, schema).or_else(|| on_calendar(&part, schema));
                Ok(new.map_or(Transformed::no(part), Transformed::yes))
            })
        };
        map_all(plan, may_change, change, with_plain_sums)
    }
}
