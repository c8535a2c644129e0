//! Takes apart expressions that choose one of several values, so that the rewriter can test each
//! value by itself. They are `greatest`, `least` and `CASE`, into which DataFusion also turns
//! `coalesce`.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr, CastExpr, LambdaExpr, lit};

use crate::condition::scope::{Reads, Scope};
use crate::condition::spelling::{binary, call, uncast};

/// Splits a test on a `CASE` within it. For each branch it gives the condition (`None` for the
/// `ELSE`), and the test with that branch's value in place of the `CASE`.
pub(crate) fn cases(
    test: &PhysicalExprRef,
    scope: &Scope,
) -> Option<Vec<(Option<PhysicalExprRef>, PhysicalExprRef)>> {
    let found = unguarded_case(test, scope)?;
    let case = found.downcast_ref::<CaseExpr>()?;
    let condition = |when: &PhysicalExprRef| match case.expr() {
        Some(base) => binary(base, Operator::Eq, when),
        None => Arc::clone(when),
    };
    // `CASE x WHEN` tells -0.0 from 0.0, and `=` does not.
    if case.expr().is_some_and(|base| {
        scope.data_type(base).is_none_or(|base| base.is_floating() || base.is_nested())
    }) {
        return None;
    }
    let data_type = scope.data_type(found)?;
    let otherwise =
        case.else_expr().cloned().unwrap_or(lit(ScalarValue::try_new_null(&data_type).ok()?));
    let branches = case.when_then_expr().iter().map(|(when, then)| (Some(condition(when)), then));
    let with = |(when, value): (_, &PhysicalExprRef)| {
        let replaced = Arc::clone(test).transform_down(|node| match node.eq(found) {
            true => Ok(Transformed::new(Arc::clone(value), true, TreeNodeRecursion::Jump)),
            false => Ok(Transformed::no(node)),
        });
        Some((when, replaced.ok()?.data))
            .filter(|_| scope.data_type(value).as_ref() == Some(&data_type))
    };
    branches.chain([(None, &otherwise)]).map(with).collect()
}

/// The first `CASE` that reads both sides and is evaluated whenever `expr` is.
fn unguarded_case<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<&'a PhysicalExprRef> {
    let is_logic =
        expr.downcast_ref::<BinaryExpr>().is_some_and(|binary| binary.op().is_logic_operator());
    match () {
        _ if is_logic || expr.is::<LambdaExpr>() || scope.reads(expr) != Reads::Both => None,
        _ if expr.is::<CaseExpr>() => Some(expr),
        _ => expr.children().into_iter().find_map(|child| unguarded_case(child, scope)),
    }
}

/// The arguments of a two-sided call of `name` (`greatest` or `least`), cast to the type of `expr`.
/// `None` if a single argument reads both sides.
pub(crate) fn extremes(
    expr: &PhysicalExprRef,
    name: &str,
    scope: &Scope,
) -> Option<Vec<PhysicalExprRef>> {
    let (data_type, arguments) = (scope.data_type(expr)?, call(uncast(expr, scope), name)?);
    let converted = |argument: &PhysicalExprRef| {
        scope.reads(argument).role()?;
        Some(match scope.data_type(argument)? == data_type {
            true => Arc::clone(argument),
            false => Arc::new(CastExpr::new(Arc::clone(argument), data_type.clone(), None)) as _,
        })
    };
    let is_open = !data_type.is_nested() && scope.reads(expr) == Reads::Both;
    arguments.iter().map(converted).collect::<Option<_>>().filter(|_| is_open)
}
