//! DataFusion's own functions, on arguments that they refuse: `abs` of a length of time, and
//! `coalesce` of a time and text.
//!
//! The SQL planner asks for the types of only some calls. For those, a macro of the same name must
//! stand in. All others reach the analyzer as they are.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::functions::core::coalesce::CoalesceFunc;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::{abs::AbsFunc, expr_fn::abs};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, cast, lit, when};

use super::intervals::{INTERVAL, duration_in, length};
use super::macros::{Macro, Typed};

fn is_built_in(function: &ScalarUDF) -> bool {
    function.inner().is::<AbsFunc>() || function.inner().is::<CoalesceFunc>()
}

/// Puts the macros in place, for a statement that has failed without them.
pub(crate) fn widen_signatures(state: &mut SessionState) -> Result<()> {
    let expansion = |name: &str, arguments: &[Typed]| {
        let plain = Vec::from_iter(arguments.iter().map(|(own, _)| own.clone()));
        widened(name, arguments).or_else(|| match (name, &plain[..]) {
            ("abs", [number]) => Some(abs(number.clone())),
            ("abs", _) => None,
            _ => Some(coalesce(plain)),
        })
    };
    for (name, usage) in [("abs", "abs(number) or abs(end - start)"), ("coalesce", "{}(a, b)")] {
        if state.scalar_functions().get(name).is_some_and(|own| is_built_in(own)) {
            state.register_udf(Arc::new(Macro::new(name, usage, "", expansion).into()))?;
        }
    }
    Ok(())
}

fn is_text(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(value, _) if value.data_type().is_string())
}

pub(super) fn may_apply(call: &ScalarFunction) -> bool {
    is_built_in(&call.func) && (call.name() == "abs" || call.args.iter().any(is_text))
}

/// `None` unless it is such a call.
pub(super) fn expanded(call: &ScalarFunction, schema: &DFSchema) -> Option<Expr> {
    may_apply(call).then_some(())?;
    let typed = call.args.iter().map(|own| Some((own.clone(), own.get_type(schema).ok()?)));
    widened(call.name(), &typed.collect::<Option<Vec<_>>>()?)
}

fn widened(name: &str, arguments: &[Typed]) -> Option<Expr> {
    match (name, arguments) {
        ("abs", [(length, own)]) => magnitude(length, own),
        ("coalesce", _) => with_text_as_time(arguments),
        _ => None,
    }
}

fn magnitude(span: &Expr, own: &DataType) -> Option<Expr> {
    match (duration_in(span), own) {
        (Some((duration, own)), _) => Some(cast(magnitude(duration, own)?, INTERVAL)),
        (_, DataType::Duration(_)) => {
            Some(cast(abs(cast(span.clone(), DataType::Int64)), own.clone()))
        }
        (_, DataType::Interval(_)) => {
            let is_negative = length(span.clone(), None).lt(lit(0_i64));
            when(is_negative, -span.clone()).otherwise(span.clone()).ok()
        }
        _ => None,
    }
}

fn with_text_as_time(arguments: &[Typed]) -> Option<Expr> {
    arguments.iter().any(|(own, _)| is_text(own)).then_some(())?;
    let times = arguments.iter().map(|(_, own)| own).filter(|own| own.is_temporal());
    let wanted = times.max_by_key(|own| match own {
        DataType::Timestamp(unit, zone) => Some((zone.is_some(), *unit)),
        _ => None,
    })?;
    let read = arguments.iter().map(|(own, _)| match is_text(own) {
        true => cast(own.clone(), wanted.clone()),
        false => own.clone(),
    });
    Some(coalesce(read.collect()))
}
