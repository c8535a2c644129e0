//! `aggregate`.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::find_aggregate_exprs;

use super::rules::mappings;
use super::{Outputs, Step};
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::stream::{Stream, StreamColumn};

pub(super) fn aggregate(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let (input, input_name) = (&inputs[0], step.statement.inputs[0].to_string());
    let mut scope = step.scope(input);
    let keys =
        mappings(&step.arguments.clause("groupBy").unwrap_or_default(), &mut scope, &input_name)?;
    scope.allows_aggregates = true;
    let mut results = mappings(&step.arguments.items(), &mut scope, &input_name)?;
    // A rule over all columns would repeat the keys.
    results.retain(|result| {
        result.matched.is_none() || keys.iter().all(|key| key.name != result.name)
    });
    if keys.is_empty() && results.is_empty() {
        return fail("this is an incomplete flow: the aggregate computes nothing");
    }

    // Keys and aggregate calls get names of their own, and the results are computed from those.
    let mut name =
        |expr: &Expr, name: &str| (expr.clone(), step.ids.column(&step.statement.name, name));
    let named_keys: Vec<(Expr, StreamColumn)> =
        keys.iter().map(|key| name(&key.expr, &key.name)).collect();
    let calls = find_aggregate_exprs(results.iter().map(|result| &result.expr));
    let named_calls: Vec<(Expr, StreamColumn)> =
        calls.iter().map(|call| name(call, "#aggregate")).collect();
    if calls.iter().any(has_nested_aggregate) {
        return fail("an aggregate function cannot take the result of another");
    }
    let mut with_keys = input.unchanged();
    with_keys.extend(named_keys.iter().map(|(expr, column)| (column.clone(), expr.clone())));
    let group_by = named_keys.iter().map(|(_, column)| column.expr());
    let computed = named_calls.iter().map(|(call, column)| call.clone().alias(&column.id));
    let grouped =
        Stream::new(input.project(with_keys)?.builder().aggregate(group_by, computed)?.build()?);

    let mut columns: Vec<_> =
        named_keys.iter().map(|(_, column)| (column.clone(), column.expr())).collect();
    for result in results {
        let expr = result.expr.transform_down(|expr| {
            Ok(match named_calls.iter().chain(&named_keys).find(|(known, _)| *known == expr) {
                Some((_, column)) => Transformed::new(column.expr(), true, TreeNodeRecursion::Jump),
                None => Transformed::no(expr),
            })
        });
        let expr = expr.data()?;
        if !expr.column_refs().iter().all(|column| grouped.plan.schema().has_column(column)) {
            return fail(format!(
                "'{}' uses a column that is neither in groupBy nor inside an aggregate function",
                result.name
            ));
        }
        columns.push((step.ids.column(step.name(), &result.name), expr));
    }
    Ok(vec![grouped.project(columns)?])
}

fn has_nested_aggregate(call: &Expr) -> bool {
    matches!(call, Expr::AggregateFunction(call) if !find_aggregate_exprs(&call.params.args).is_empty())
}
