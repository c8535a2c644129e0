//! Expressions on times that DataFusion refuses, and that are therefore answered whatever the setting.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{
    Expr, ExprSchemable, WindowFrameBound, WindowFrameUnits, cast, lit,
};

use super::times::mixed;
use crate::functions::intervals::{is_product_with_hours, product};
use crate::planner::logical::traps::compared;

/// The length of `2020-06-01 09:30`.
const TO_THE_MINUTE: usize = 16;

/// A number times an interval or a duration, in either order.
pub(super) fn multiple(left: &Expr, right: &Expr, schema: &DFSchema) -> Option<Expr> {
    // Asking for the type of each product in a long chain would take quadratic time.
    let is_product = |own: &Expr| matches!(own, Expr::BinaryExpr(_));
    let of_right = right.get_type(schema).ok()?;
    if is_product(left)
        && of_right.is_numeric()
        && !left.exists(|part| Ok(is_temporal(part, schema))).ok()?
    {
        return None;
    }
    let (left, right) = ((left, left.get_type(schema).ok()?), (right, of_right));
    [(&left, &right), (&right, &left)].into_iter().find_map(
        |((factor, of_factor), (length, own))| {
            let (factor, length) =
                (of_factor.is_numeric().then(|| Expr::clone(factor))?, Expr::clone(length));
            match own {
                DataType::Interval(_) => Some(product(factor, of_factor, length)),
                DataType::Duration(_) => Some(cast(
                    cast(cast(length, DataType::Int64) * factor, DataType::Int64),
                    own.clone(),
                )),
                _ => None,
            }
        },
    )
}

/// Makes a timestamp of a date that a multiple of some hours is added to.
pub(super) fn keep_hours(date: &mut Expr, length: &Expr, schema: &DFSchema) {
    if is_product_with_hours(length)
        && matches!(date.get_type(schema), Ok(DataType::Date32 | DataType::Date64))
    {
        *date = cast(std::mem::take(date), DataType::Timestamp(TimeUnit::Microsecond, None));
    }
}

fn is_temporal(part: &Expr, schema: &DFSchema) -> bool {
    !matches!(part, Expr::BinaryExpr(_)) && part.get_type(schema).is_ok_and(|own| own.is_temporal())
}

/// A literal such as `'2020-06-01 09:30'`, with its seconds.
pub(super) fn with_seconds(expr: &Expr) -> Option<Expr> {
    let Expr::Literal(value, _) = expr else { return None };
    let (time, zone) = value.try_as_str()??.split_at_checked(TO_THE_MINUTE)?;
    let has_form = time.bytes().zip("0000-00-00 00:00".bytes()).all(|(own, wanted)| match wanted {
        b'0' => own.is_ascii_digit(),
        b' ' => own == b' ' || own == b'T',
        _ => own == wanted,
    });
    (has_form && !zone.starts_with(':')).then(|| lit(format!("{time}:00{zone}")))
}

fn has_no_offset(bound: &WindowFrameBound) -> bool {
    bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow
}

pub(super) fn may_apply(expr: &Expr) -> bool {
    matches!(expr, Expr::WindowFunction(_)) || with_seconds(expr).is_some()
}

pub(super) fn answered(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    // DataFusion finds no type for the bounds of a `RANGE` frame over durations.
    if let Expr::WindowFunction(call) = &mut expr
        && let frame = &call.params.window_frame
        && frame.units == WindowFrameUnits::Range
        && [&frame.start_bound, &frame.end_bound].into_iter().all(has_no_offset)
        && let Some(key) = call.params.order_by.first_mut()
        && matches!(key.expr.get_type(schema), Ok(DataType::Duration(_)))
    {
        key.expr = cast(std::mem::take(&mut key.expr), DataType::Int64);
        return Ok(Transformed::yes(expr));
    }
    let is_timestamp = |own: &DataType| matches!(own, DataType::Timestamp(..));
    let operands = [compared(&expr), mixed(&expr)].concat();
    let wants_time = match &expr {
        Expr::Cast(cast) => is_timestamp(cast.field.data_type()),
        _ => {
            operands.iter().any(|own| with_seconds(own).is_some())
                && operands
                    .iter()
                    .any(|own| own.get_type(schema).is_ok_and(|own| is_timestamp(&own)))
        }
    };
    if !wants_time {
        return Ok(Transformed::no(expr));
    }
    expr.map_children(|own| Ok(with_seconds(&own).map_or(Transformed::no(own), Transformed::yes)))
}
