//! Small patterns that the recognisers share.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Operator, ScalarUDF};
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use crate::condition::scope::Scope;
use crate::index::{PerRole, Role, value_type};

pub(super) fn operands(
    expr: &PhysicalExprRef,
    operator: Operator,
) -> Option<[&PhysicalExprRef; 2]> {
    let binary = expr.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == operator)?;
    Some([binary.left(), binary.right()])
}

/// The operands in both orders, for an operator that does not mind.
pub(super) fn either_way(
    expr: &PhysicalExprRef,
    operator: Operator,
) -> impl Iterator<Item = [&PhysicalExprRef; 2]> {
    operands(expr, operator).into_iter().flat_map(|[left, right]| [[left, right], [right, left]])
}

/// `lesser < greater` or `lesser <= greater`.
pub(super) struct Inequality<'a> {
    pub lesser: &'a PhysicalExprRef,
    pub greater: &'a PhysicalExprRef,
    pub strict: bool,
}

pub(super) fn inequality(expr: &PhysicalExprRef) -> Option<Inequality<'_>> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (lesser, greater) = match binary.op() {
        Operator::Lt | Operator::LtEq => (binary.left(), binary.right()),
        Operator::Gt | Operator::GtEq => (binary.right(), binary.left()),
        _ => return None,
    };
    Some(Inequality { lesser, greater, strict: matches!(binary.op(), Operator::Lt | Operator::Gt) })
}

/// The arguments of a call to DataFusion's own `function`, not to another of that name.
pub(crate) fn call(expr: &PhysicalExprRef, function: Arc<ScalarUDF>) -> Option<&[PhysicalExprRef]> {
    let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
    (*call.fun() == *function).then(|| call.args())
}

pub(super) fn number(expr: &PhysicalExprRef) -> Option<f64> {
    let value = expr.downcast_ref::<Literal>()?.value();
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) if value.data_type().is_numeric() => number,
        _ => None,
    }
}

/// Looks through casts that keep a string as it is, or a number to within a 64-bit rounding.
pub(super) fn uncast<'a>(mut expr: &'a PhysicalExprRef, scope: &Scope) -> &'a PhysicalExprRef {
    let scale = |data_type: &DataType| match data_type {
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => Some(*scale),
        other => other.is_integer().then_some(0),
    };
    while let Some(cast) = expr.downcast_ref::<CastExpr>()
        && let Some(from) = scope.data_type(cast.expr())
    {
        let (from, to) = (value_type(&from), cast.cast_type());
        let keeps_digits = scale(from).zip(scale(to)).is_some_and(|(from, to)| from <= to);
        let keeps_value = keeps_digits
            || from.is_numeric() && *to == DataType::Float64
            || from.is_string() && to.is_string();
        // A cast that fails quietly gives NULL, which an exact term could not ignore.
        if !keeps_value || cast.cast_options().safe {
            break;
        }
        expr = cast.expr();
    }
    expr
}

/// Two strings from different inputs by role, and the role of the first.
pub(super) fn opposed_strings<'a>(
    first: &'a PhysicalExprRef,
    second: &'a PhysicalExprRef,
    scope: &Scope,
) -> Option<(PerRole<&'a PhysicalExprRef>, Role)> {
    let is_string =
        |expr| scope.data_type(expr).is_some_and(|known| value_type(&known).is_string());
    scope.opposed(first, second).filter(|_| is_string(first) && is_string(second))
}
