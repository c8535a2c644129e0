//! Functions that reach columns by a computed name or place.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::{Expr, lit};

use super::{Call, Function, convert, function};
use crate::dataflow::fault::{Checked, Fault};
use crate::dataflow::stream::StreamColumn;

pub(super) const FUNCTIONS: &[Function] = &[
    function("byName", 1..=2, |call| by_name(call, &call.constant_text(0)?.unwrap_or_default())),
    function("byNames", 1..=2, by_names),
    function("byPosition", 1..=1, by_position),
    function("columns", 0..=0, |call| {
        as_array(call, call.scope.stream.columns.iter().map(StreamColumn::expr).collect())
    }),
    function("isMatch", 0..=1, is_match),
];

fn or_null(column: Option<&StreamColumn>) -> Expr {
    column.map_or(lit(ScalarValue::Null), StreamColumn::expr)
}

fn by_name(call: &Call, name: &str) -> Checked<Expr> {
    Ok(or_null(
        call.scope.stream.candidates(call.constant_text(1)?.as_deref(), name).first().copied(),
    ))
}

fn by_position(call: &Call) -> Checked<Expr> {
    let at =
        call.constant_long(0)?.and_then(|position| usize::try_from(position).ok()?.checked_sub(1));
    Ok(or_null(at.and_then(|at| call.scope.stream.columns.get(at))))
}

fn by_names(call: &Call) -> Checked<Expr> {
    let names = convert(&call.values[0], &DataType::new_list(DataType::Utf8, true), None)?;
    let ScalarValue::List(names) = call.scope.constants.evaluate(&names)? else {
        return call.values[0].mismatch("an array");
    };
    let names = names.value(0);
    as_array(
        call,
        names
            .as_string::<i32>()
            .iter()
            .flatten()
            .map(|name| by_name(call, name))
            .collect::<Checked<_>>()?,
    )
}

/// An array has one type, so the values become strings.
fn as_array(call: &Call, values: Vec<Expr>) -> Checked<Expr> {
    let texts =
        values.into_iter().map(|value| convert(&call.scope.typed(value)?, &DataType::Utf8, None));
    Ok(make_array(texts.collect::<Checked<_>>()?))
}

/// Of the latest lookup, or of the one that is named.
fn is_match(call: &Call) -> Checked<Expr> {
    let name = call.constant_text(0)?;
    let mut flags = call.scope.stream.match_flags.iter();
    let flag =
        flags.rfind(|flag| name.as_ref().is_none_or(|name| flag.origin.eq_ignore_ascii_case(name)));
    Ok(flag
        .ok_or_else(|| Fault::new("isMatch() needs a lookup step before it"))?
        .expr()
        .is_not_null())
}
