//! Translates a filter for the kernel's data skipping. The filter is still applied to the rows.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use delta_kernel::expressions::{Expression, Predicate, Scalar};

/// A predicate that holds for every row that passes `filter`, if we know one.
pub fn implied_by(filter: &Expr, schema: &Schema) -> Option<Predicate> {
    let implied = |part: &Expr| implied_by(part, schema);
    let compared = |left: &Expr, op, right: &Expr| comparison(left, op, right, schema);
    let is = |column: &Expr, value: bool| {
        compared(column, Operator::Eq, &Expr::Literal(value.into(), None))
    };
    let is_text = |column: &Expr| {
        let field =
            column.try_as_col().and_then(|column| schema.field_with_name(&column.name).ok());
        field.is_some_and(|field| field.data_type().is_string() || field.data_type().is_binary())
    };
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            implied(left).into_iter().chain(implied(right)).reduce(Predicate::and)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some(Predicate::or(implied(left)?, implied(right)?))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            compared(left, *op, right).or_else(|| compared(right, op.swap()?, left))
        }
        Expr::InList(list) if !list.negated => {
            let terms = list.list.iter().map(|value| compared(&list.expr, Operator::Eq, value));
            Some(Predicate::or_from(terms.collect::<Option<Vec<_>>>()?))
        }
        // An empty partition value is NULL, but the kernel's skipping takes it for text.
        Expr::IsNull(inner) if !is_text(inner) => Some(column(inner, schema)?.is_null()),
        Expr::IsNotNull(inner) => Some(column(inner, schema)?.is_not_null()),
        Expr::Column(_) => is(filter, true),
        Expr::Not(inner) => is(inner, false),
        _ => None,
    }
}

/// The log has statistics only for columns that are not nested.
fn column(expr: &Expr, schema: &Schema) -> Option<Expression> {
    let field = schema.field_with_name(&expr.try_as_col()?.name).ok()?;
    (!field.data_type().is_nested()).then(|| Expression::column([field.name().as_str()]))
}

fn comparison(left: &Expr, op: Operator, right: &Expr, schema: &Schema) -> Option<Predicate> {
    let (field, value) =
        (schema.field_with_name(&left.try_as_col()?.name).ok()?, right.as_literal()?);
    if value.data_type() != *field.data_type() {
        return None;
    }
    let (left, right) = (column(left, schema)?, Expression::literal(scalar(value)?));
    Some(match op {
        Operator::Eq => left.eq(right),
        Operator::NotEq => left.ne(right),
        Operator::Lt => left.lt(right),
        Operator::LtEq => left.le(right),
        Operator::Gt => left.gt(right),
        Operator::GtEq => left.ge(right),
        _ => return None,
    })
}

/// Floats are left out, since writers differ on whether NaN counts as a file's maximum. So are
/// decimals, whose statistics some writers round to a float's digits.
fn scalar(value: &ScalarValue) -> Option<Scalar> {
    Some(match value {
        ScalarValue::Boolean(value) => Scalar::Boolean((*value)?),
        ScalarValue::Int8(value) => Scalar::Byte((*value)?),
        ScalarValue::Int16(value) => Scalar::Short((*value)?),
        ScalarValue::Int32(value) => Scalar::Integer((*value)?),
        ScalarValue::Int64(value) => Scalar::Long((*value)?),
        ScalarValue::Date32(value) => Scalar::Date((*value)?),
        ScalarValue::TimestampMicrosecond(value, Some(_)) => Scalar::Timestamp((*value)?),
        ScalarValue::TimestampMicrosecond(value, None) => Scalar::TimestampNtz((*value)?),
        text => Scalar::String(text.try_as_str()??.into()),
    })
}
