//! Small matchers that take physical expressions apart: operators, calls, constants and casts.
//!
//! They hide differences of spelling, such as `a < b` and `b > a`. A function is matched by
//! identity and not only by name, since a user may register another function under a built-in name.

use datafusion::physical_expr::expressions::LikeExpr;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::scope::Scope;
use crate::index::TextMatch;
use crate::kernels::{PerRole, Role, value_type};
pub(crate) use crate::support::{BUILT_IN, parts};

pub(crate) fn binary(
    left: &PhysicalExprRef,
    operator: Operator,
    right: &PhysicalExprRef,
) -> PhysicalExprRef {
    Arc::new(BinaryExpr::new(Arc::clone(left), operator, Arc::clone(right)))
}

pub(crate) fn operands(
    expr: &PhysicalExprRef,
    operator: Operator,
) -> Option<[&PhysicalExprRef; 2]> {
    let binary = expr.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == operator)?;
    Some([binary.left(), binary.right()])
}

/// The operands in both orders, for a commutative operator.
pub(crate) fn either_way(
    expr: &PhysicalExprRef,
    operator: Operator,
) -> impl Iterator<Item = [&PhysicalExprRef; 2]> {
    operands(expr, operator).into_iter().flat_map(|[left, right]| [[left, right], [right, left]])
}

/// `lesser < greater` or `lesser <= greater`.
pub(crate) struct Inequality<'a> {
    pub lesser: &'a PhysicalExprRef,
    pub greater: &'a PhysicalExprRef,
    pub strict: bool,
}

pub(crate) fn inequality(expr: &PhysicalExprRef) -> Option<Inequality<'_>> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (lesser, greater) = match binary.op() {
        Operator::Lt | Operator::LtEq => (binary.left(), binary.right()),
        Operator::Gt | Operator::GtEq => (binary.right(), binary.left()),
        _ => return None,
    };
    Some(Inequality { lesser, greater, strict: matches!(binary.op(), Operator::Lt | Operator::Gt) })
}

/// The name and arguments of a call to one of DataFusion's own functions. `None` for another
/// function of the same name.
pub(crate) fn built_in_call(expr: &PhysicalExprRef) -> Option<(&str, &[PhysicalExprRef])> {
    let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
    let name = call.fun().name();
    BUILT_IN.get(name).is_some_and(|known| **known == *call.fun()).then(|| (name, call.args()))
}

pub(crate) fn call<'a>(expr: &'a PhysicalExprRef, name: &str) -> Option<&'a [PhysicalExprRef]> {
    built_in_call(expr).filter(|(own, _)| *own == name).map(|(_, arguments)| arguments)
}

/// The value of an expression that reads no column. `None` if it is volatile, fails, or needs the
/// result of a subquery.
pub(crate) fn constant(expr: &PhysicalExprRef) -> Option<ScalarValue> {
    if let Some(literal) = expr.downcast_ref::<Literal>() {
        return Some(literal.value().clone());
    }
    let varies = |part: &PhysicalExprRef| {
        part.is_volatile_node() || part.children().is_empty() && !part.is::<Literal>()
    };
    if expr.exists(|part| Ok(varies(part))).ok()? {
        return None;
    }
    let options = RecordBatchOptions::new().with_row_count(Some(1));
    let row =
        RecordBatch::try_new_with_options(Arc::new(Schema::empty()), vec![], &options).ok()?;
    ScalarValue::try_from_array(&expr.evaluate(&row).ok()?.into_array(1).ok()?, 0).ok()
}

/// The digits after the point in a decimal or an integer type.
pub(crate) fn scale(data_type: &DataType) -> Option<i8> {
    match data_type {
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => Some(*scale),
        other => other.is_integer().then_some(0),
    }
}

pub(crate) fn number(expr: &PhysicalExprRef) -> Option<f64> {
    let value = expr.downcast_ref::<Literal>()?.value();
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) if value.data_type().is_numeric() => number,
        _ => None,
    }
}

/// Looks through casts that keep a string as it is, or a number to within a 64-bit rounding.
pub(crate) fn uncast<'a>(mut expr: &'a PhysicalExprRef, scope: &Scope) -> &'a PhysicalExprRef {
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

/// As [`Scope::opposed`], for two strings.
pub(crate) fn opposed_strings<'a>(
    first: &'a PhysicalExprRef,
    second: &'a PhysicalExprRef,
    scope: &Scope,
) -> Option<(PerRole<&'a PhysicalExprRef>, Role)> {
    let is_string =
        |expr| scope.data_type(expr).is_some_and(|known| value_type(&known).is_string());
    scope.opposed(first, second).filter(|_| is_string(first) && is_string(second))
}

/// The text, the pattern, and how they must match.
pub(crate) type PatternOperator<'a> = (&'a PhysicalExprRef, &'a PhysicalExprRef, TextMatch);

/// Reads `LIKE`, `ILIKE`, `~` and `~*`, and says whether the operator is negated.
pub(crate) fn pattern_operator(expr: &PhysicalExprRef) -> Option<(PatternOperator<'_>, bool)> {
    use Operator::*;
    if let Some(like) = expr.downcast_ref::<LikeExpr>() {
        let matching = if like.case_insensitive() { TextMatch::ILike } else { TextMatch::Like };
        return Some(((like.expr(), like.pattern(), matching), like.negated()));
    }
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let matching = match binary.op() {
        LikeMatch | NotLikeMatch => TextMatch::Like,
        ILikeMatch | NotILikeMatch => TextMatch::ILike,
        RegexMatch | RegexNotMatch => TextMatch::Regex { ignore_case: false },
        RegexIMatch | RegexNotIMatch => TextMatch::Regex { ignore_case: true },
        _ => return None,
    };
    let is_negated =
        matches!(binary.op(), NotLikeMatch | NotILikeMatch | RegexNotMatch | RegexNotIMatch);
    Some(((binary.left(), binary.right(), matching), is_negated))
}
