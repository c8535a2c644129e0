//! Times beyond the year 2262, and times of two zones.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator, cast, lit, when};

use super::refused::with_seconds;
use crate::planner::logical::traps::{compared, is_constant};

const FINE: TimeUnit = TimeUnit::Nanosecond;
const WIDE: TimeUnit = TimeUnit::Microsecond;

type Typed<'a> = (&'a Expr, DataType);

pub(super) fn into_one_zone(operands: [&mut Expr; 2], schema: &DFSchema) {
    let types = [0, 1].map(|at| operands[at].get_type(schema));
    if let [
        Ok(DataType::Timestamp(unit, Some(zone))),
        Ok(DataType::Timestamp(other_unit, Some(other_zone))),
    ] = types
        && zone != other_zone
    {
        for operand in operands {
            *operand = cast(
                std::mem::take(operand),
                DataType::Timestamp(unit.max(other_unit), Some(zone.clone())),
            );
        }
    }
}

pub(super) fn corrected(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    if let Some(moment) = late_literal(&expr)
        .or_else(|| tried_literal(&expr))
        .or_else(|| with_late_default(&expr, schema))
    {
        return Ok(Transformed::yes(moment));
    }
    let is_comparison = !compared(&expr).is_empty();
    let operands = if is_comparison { compared(&expr) } else { mixed(&expr) };
    let operands: Vec<Typed> = operands
        .into_iter()
        .filter_map(|operand| Some((operand, operand.get_type(schema).ok()?)))
        .collect();
    if !operands.iter().any(|(_, own)| matches!(own, DataType::Timestamp(..))) {
        return Ok(Transformed::no(expr));
    }
    // Text beside a timestamp is one too, and may be too late for nanoseconds.
    let zone = operands.iter().find_map(|(_, own)| match own {
        DataType::Timestamp(_, zone) => zone.clone(),
        _ => None,
    });
    let as_time = |text: &Expr| {
        let time = cast(text.clone(), DataType::Timestamp(FINE, zone.clone()));
        (text.clone(), late_literal(&time).unwrap_or(time))
    };
    let texts = || operands.iter().filter(|(_, own)| own.is_string());
    if texts().next().is_some() && operands.iter().any(|(own, _)| is_late(own)) {
        let times = Vec::from_iter(texts().map(|(text, _)| as_time(text)));
        return Ok(Transformed::yes(corrected(replaced(expr, &times)?.data, schema)?.data));
    }
    let changes = on_one_scale(&operands, is_comparison)?;
    replaced(expr, &changes)
}

/// Replaces operands, each given with what takes its place.
fn replaced(expr: Expr, changes: &[(Expr, Expr)]) -> Result<Transformed<Expr>> {
    if changes.is_empty() {
        return Ok(Transformed::no(expr));
    }
    expr.map_children(|operand| {
        let change = changes.iter().find(|(old, _)| *old == operand);
        Ok(change.map_or(Transformed::no(operand), |(_, new)| Transformed::yes(new.clone())))
    })
}

/// The values that DataFusion brings to one type.
pub(super) fn mixed(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => vec![left, right],
        Expr::ScalarFunction(call)
            if ["coalesce", "nvl", "nullif", "greatest", "least"].contains(&call.name()) =>
        {
            call.args.iter().collect()
        }
        Expr::ScalarFunction(call)
            if ["make_array", "nvl2"].contains(&call.name()) && call.args.iter().any(is_late) =>
        {
            call.args.iter().skip(usize::from(call.name() == "nvl2")).collect()
        }
        Expr::Case(Case { when_then_expr, else_expr, .. }) => when_then_expr
            .iter()
            .map(|(_, then)| then)
            .chain(else_expr)
            .map(AsRef::as_ref)
            .collect(),
        _ => vec![],
    }
}

pub(super) fn literal_as(expr: &Expr, wanted: &DataType) -> Option<ScalarValue> {
    match expr {
        Expr::Literal(value, _) => value.cast_to(wanted).ok(),
        Expr::Cast(inner) => literal_as(&inner.expr, inner.field.data_type())?.cast_to(wanted).ok(),
        _ => None,
    }
}

/// Whether it is a constant time, date or text that nanoseconds cannot hold.
pub(super) fn is_late(expr: &Expr) -> bool {
    let fits = |unit| literal_as(expr, &DataType::Timestamp(unit, None)).is_some();
    fits(WIDE) && !fits(FINE)
}

/// The type in microseconds. `None` unless it is in nanoseconds.
pub(super) fn widened(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Timestamp(FINE, zone) => Some(DataType::Timestamp(WIDE, zone.clone())),
        DataType::Duration(FINE) => Some(DataType::Duration(WIDE)),
        _ => None,
    }
}

/// `lead` and `lag` cast their default to the type of their value.
fn with_late_default(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let Expr::WindowFunction(call) = expr else { return None };
    let [value, _, default] = &call.params.args[..] else { return None };
    (["lead", "lag"].contains(&call.fun.name()) && is_late(default)).then_some(())?;
    let mut call = call.clone();
    call.params.args[0] = cast(value.clone(), widened(&value.get_type(schema).ok()?)?);
    Some(Expr::WindowFunction(call))
}

/// `TIMESTAMP '9999-12-31'`, in microseconds.
fn late_literal(expr: &Expr) -> Option<Expr> {
    let Expr::Cast(inner) = expr else { return None };
    let DataType::Timestamp(FINE, zone) = inner.field.data_type() else { return None };
    let (wide, fine) = (DataType::Timestamp(WIDE, zone.clone()), inner.field.data_type());
    literal_as(&inner.expr, &wide).filter(|_| literal_as(&inner.expr, fine).is_none()).map(lit)
}

/// The value of a `TRY_CAST` of text that gives NULL in DataFusion, although we answer its `CAST`.
fn tried_literal(expr: &Expr) -> Option<Expr> {
    let Expr::TryCast(tried) = expr else { return None };
    let wanted @ DataType::Timestamp(..) = tried.field.data_type() else { return None };
    literal_as(&tried.expr, wanted).is_none().then_some(())?;
    let text = with_seconds(&tried.expr).unwrap_or_else(|| Expr::clone(&tried.expr));
    literal_as(&text, wanted).map(lit).or_else(|| late_literal(&cast(text, wanted.clone())))
}

/// DataFusion would cast dates and microseconds to nanoseconds, which end in 2262.
fn on_one_scale(operands: &[Typed], is_comparison: bool) -> Result<Vec<(Expr, Expr)>> {
    let is_fine = |own: &DataType| matches!(own, DataType::Timestamp(FINE, _));
    let is_date = |own: &DataType| matches!(own, DataType::Date32 | DataType::Date64);
    let moments = || {
        operands.iter().filter(|(_, own)| is_date(own) || matches!(own, DataType::Timestamp(..)))
    };
    let has_date = moments().any(|(_, own)| is_date(own));
    let fine = DataType::Timestamp(FINE, None);
    let fits = |operand: &Expr| literal_as(operand, &fine).is_some();
    let has_fine_digits = |operand: &Expr| match literal_as(operand, &fine) {
        Some(ScalarValue::TimestampNanosecond(Some(value), _)) => value % 1000 != 0,
        _ => !is_constant(operand),
    };
    let needs_fine = moments().any(|(operand, own)| is_fine(own) && has_fine_digits(operand));
    let has_late_constant = moments().any(|(operand, own)| {
        let is_late_time = |part: &Expr| {
            Ok(matches!(part, Expr::Literal(value, _) if value.data_type().is_temporal())
                && is_late(part))
        };
        !is_fine(own)
            && (literal_as(operand, own).is_some() && !fits(operand)
                || operand.exists(is_late_time).unwrap_or(false))
    });
    // Beside a date, DataFusion takes every time as UTC.
    let in_unit = |unit, own: &DataType| match own {
        DataType::Timestamp(_, zone) if !has_date => DataType::Timestamp(unit, zone.clone()),
        _ => DataType::Timestamp(unit, None),
    };
    let mut changes = vec![];
    if moments().all(|(operand, own)| is_fine(own) || fits(operand))
        || !has_date && !moments().any(|(_, own)| is_fine(own))
    {
        return Ok(changes);
    }
    for (operand, own) in moments() {
        let wide = cast((*operand).clone(), in_unit(WIDE, own));
        let new = if !needs_fine || !is_comparison && has_late_constant {
            if *own == in_unit(WIDE, own) { continue } else { wide }
        } else if is_comparison && !is_fine(own) {
            // No time in nanoseconds lies beyond these, so the order stays.
            let DataType::Timestamp(_, zone) = in_unit(WIDE, own) else { continue };
            let [first, last] = [i64::MIN, i64::MAX]
                .map(|end| lit(ScalarValue::TimestampMicrosecond(Some(end / 1000), zone.clone())));
            let within = when(wide.clone().gt(last.clone()), last)
                .when(wide.clone().lt(first.clone()), first)
                .otherwise(wide)?;
            cast(within, in_unit(FINE, own))
        } else {
            continue;
        };
        changes.push(((*operand).clone(), new));
    }
    Ok(changes)
}
