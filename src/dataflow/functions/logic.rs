//! Conditions, comparisons and choices.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::expr_fn::{greatest, least, lower};
use datafusion::functions_nested::expr_fn::{array_element, array_has, make_array, map_extract};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr, lit, not, when};

use super::call::{Call, Function, MANY, function};
use crate::dataflow::fault::{Checked, Fault, fail};
use crate::dataflow::script::{TIMESTAMP, type_name};
use crate::dataflow::values::convert::convert;
use crate::dataflow::values::value::Value;

pub(super) const FUNCTIONS: &[Function] = &[
    function("true", 0..=0, |_| Ok(lit(true))),
    function("false", 0..=0, |_| Ok(lit(false))),
    function("null", 0..=0, |_| Ok(lit(ScalarValue::Null))),
    function("and", 2..=MANY, |call| balanced(&call.values, Operator::And)),
    function("or", 2..=MANY, |call| balanced(&call.values, Operator::Or)),
    function("not", 1..=1, |call| Ok(not(call.values[0].boolean()?))),
    function("equals", 2..=2, |call| compare(call, 0, Operator::Eq, 1)),
    function("===", 2..=2, |call| compare(call, 0, Operator::IsNotDistinctFrom, 1)),
    function("notEquals", 2..=2, |call| compare(call, 0, Operator::NotEq, 1)),
    function("lesser", 2..=2, |call| compare(call, 0, Operator::Lt, 1)),
    function("lesserOrEqual", 2..=2, |call| compare(call, 0, Operator::LtEq, 1)),
    function("greater", 2..=2, |call| compare(call, 0, Operator::Gt, 1)),
    function("greaterOrEqual", 2..=2, |call| compare(call, 0, Operator::GtEq, 1)),
    function("equalsIgnoreCase", 2..=2, |call| Ok(lower(call.text(0)?).eq(lower(call.text(1)?)))),
    function("between", 3..=3, |call| {
        Ok(compare(call, 0, Operator::GtEq, 1)?.and(compare(call, 0, Operator::LtEq, 2)?))
    }),
    function("compare", 2..=2, |call| {
        let [less, more, same] = [Operator::Lt, Operator::Gt, Operator::Eq]
            .map(|operator| compare(call, 0, operator, 1));
        Ok(when(less?, lit(-1)).when(more?, lit(1)).when(same?, lit(0)).end()?)
    }),
    function("isNull", 1..=1, |call| Ok(call.expr(0).is_null())),
    function("iif", 2..=3, case),
    function("case", 2..=MANY, case),
    function("iifNull", 1..=MANY, coalesce),
    function("coalesce", 1..=MANY, coalesce),
    function("greatest", 1..=MANY, |call| Ok(greatest(unified(&call.values)?))),
    function("least", 1..=MANY, |call| Ok(least(unified(&call.values)?))),
    function("array", 0..=MANY, |call| Ok(make_array(unified(&call.values)?))),
    function("->", 2..=2, |_| fail("an entry of a map belongs in [..]")),
    function("in", 2..=2, is_in),
    function("at", 2..=2, at),
];

fn balanced(conditions: &[Value], operator: Operator) -> Checked<Expr> {
    if let [only] = conditions {
        return only.boolean();
    }
    let (front, back) = conditions.split_at(conditions.len().div_ceil(2));
    Ok(binary_expr(balanced(front, operator)?, operator, balanced(back, operator)?))
}

/// A string that meets another type is read as that type, and is null if it cannot be, as in Spark.
fn compare(call: &Call, left: usize, operator: Operator, right: usize) -> Checked<Expr> {
    compared(&call.values[left], operator, &call.values[right])
}

pub(in crate::dataflow) fn compared(
    left: &Value,
    operator: Operator,
    right: &Value,
) -> Checked<Expr> {
    let operand = |value: &Value, other: &Value| match &other.data_type {
        _ if !value.data_type.is_string() => Ok(value.expr.clone()),
        number if number.is_floating() => convert(value, &DataType::Float64, None),
        number if number.is_numeric() => convert(value, &DataType::Decimal128(38, 10), None),
        DataType::Timestamp(..) => convert(value, &TIMESTAMP, None),
        plain @ (DataType::Date32 | DataType::Boolean) => convert(value, plain, None),
        _ => Ok(value.expr.clone()),
    };
    Ok(binary_expr(operand(left, right)?, operator, operand(right, left)?))
}

/// The type that can hold values of all these types.
pub(in crate::dataflow) fn common_type<'a>(
    types: impl IntoIterator<Item = &'a DataType>,
) -> Checked<DataType> {
    types.into_iter().try_fold(DataType::Null, |common, next| match (&common, next) {
        (DataType::Null, only) | (only, DataType::Null) => Ok(only.clone()),
        (text, other) | (other, text) if text.is_string() && !other.is_nested() => {
            Ok(DataType::Utf8)
        }
        // DataFusion would choose the decimal, which cannot hold every float.
        (float, other) | (other, float) if float.is_floating() && other.is_decimal() => {
            Ok(DataType::Float64)
        }
        _ => comparison_coercion(&common, next).ok_or_else(|| {
            Fault::new(format!(
                "the types {} and {} do not go together",
                type_name(&common),
                type_name(next)
            ))
        }),
    })
}

pub(super) fn unified<'a>(
    values: impl IntoIterator<Item = &'a Value> + Clone,
) -> Checked<Vec<Expr>> {
    let common = common_type(values.clone().into_iter().map(|value| &value.data_type))?;
    values.into_iter().map(|value| convert(value, &common, None)).collect()
}

/// Conditions and results in turn, and perhaps a last result for all other rows.
fn case(call: &Call) -> Checked<Expr> {
    let mut results = unified(call.values.chunks(2).filter_map(<[Value]>::last))?.into_iter();
    let conditions = call.values.chunks_exact(2).map(|pair| pair[0].boolean());
    let branches = conditions
        .zip(&mut results)
        .map(|(condition, result)| Ok((Box::new(condition?), Box::new(result))));
    let branches = branches.collect::<Checked<_>>()?;
    Ok(Expr::Case(Case::new(None, branches, results.next().map(Box::new))))
}

/// Written out as DataFusion would, so that its true size is held to the limit.
fn coalesce(call: &Call) -> Checked<Expr> {
    let mut choices = unified(&call.values)?;
    let last = choices.pop();
    let branches: Vec<_> = choices
        .into_iter()
        .map(|choice| (Box::new(choice.clone().is_not_null()), Box::new(choice)))
        .collect();
    Ok(match last {
        Some(only) if branches.is_empty() => only,
        last => Expr::Case(Case::new(None, branches, last.map(Box::new))),
    })
}

fn is_in(call: &Call) -> Checked<Expr> {
    let (DataType::List(item) | DataType::LargeList(item)) = &call.values[0].data_type else {
        return fail("in() takes the array first: in(['a', 'b'], column)");
    };
    let common = common_type([item.data_type(), &call.values[1].data_type])?;
    let needle = convert(&call.values[1], &common, None)?;
    match &call.values[0].expr {
        // As a list of equalities it can be indexed.
        Expr::ScalarFunction(array) if array.name() == "make_array" && !array.args.is_empty() => {
            let items = array
                .args
                .iter()
                .map(|item| convert(&call.scope.typed(item.clone())?, &common, None));
            Ok(needle.in_list(items.collect::<Checked<_>>()?, false))
        }
        _ => Ok(array_has(
            convert(&call.values[0], &DataType::new_list(common, true), None)?,
            needle,
        )),
    }
}

fn at(call: &Call) -> Checked<Expr> {
    match &call.values[0].data_type {
        DataType::Map(..) => Ok(array_element(map_extract(call.expr(0), call.expr(1)), lit(1i64))),
        // DataFusion counts a negative index from the end.
        DataType::List(_) | DataType::LargeList(_) => Ok(array_element(
            call.expr(0),
            when(call.long(1)?.gt(lit(0i64)), call.long(1)?).otherwise(lit(0i64))?,
        )),
        _ => call.values[0].mismatch("an array"),
    }
}
