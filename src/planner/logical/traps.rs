//! Finds the SQL that DataFusion itself gets wrong, and warns of it in a join's condition.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ExprSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;

use crate::options::BroadcastJoinOptions;

const INTERVALS: &str = "intervals compare field by field, so that 30 days between two times are less than INTERVAL '1 day'; write a < b + INTERVAL '1 day'";
const LATE_DATES: &str = "a date is compared with a timestamp in nanoseconds, which fails after the year 2262; cast both to microseconds if it may be later";
const SIMILAR_TO: &str = "SIMILAR TO takes its pattern for a regular expression, in which % and _ are no wildcards; write LIKE or ~";

/// The functions whose second argument is a pattern for dates have names that start so.
const TAKE_PATTERNS: [&str; 5] = ["to_char", "to_date", "to_time", "to_unixtime", "date_format"];

/// The values that it compares with each other.
pub(super) fn compared(expr: &Expr) -> Vec<&Expr> {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) => vec![left, right],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
        Expr::InList(list) => std::iter::once(&*list.expr).chain(&list.list).collect(),
        _ => vec![],
    }
}

pub(super) fn is_constant(expr: &Expr) -> bool {
    !expr.any_column_refs()
        && !expr.contains_outer()
        && !expr.exists(|part| Ok(matches!(part, Expr::ScalarSubquery(_)))).unwrap_or(true)
}

fn trap_in(expr: &Expr, schema: &DFSchema) -> Option<&'static str> {
    let operands = compared(expr);
    let has = |test: &dyn Fn(&Expr, DataType) -> bool| {
        operands.iter().any(|operand| operand.get_type(schema).is_ok_and(|own| test(operand, own)))
    };
    let is_under_a_day = |operand: &Expr| matches!(operand, Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(span)), _) if (span.months, span.days) == (0, 0));
    let has_date = has(&|operand, own| own == DataType::Date32 && !is_constant(operand));
    let has_time = has(
        &|operand, own| matches!(own, DataType::Timestamp(unit, _) if unit != TimeUnit::Nanosecond || !is_constant(operand)),
    );
    match expr {
        Expr::SimilarTo(_) => Some(SIMILAR_TO),
        _ if has(&|operand, own| {
            matches!(own, DataType::Interval(_)) && !is_under_a_day(operand)
        }) =>
        {
            Some(INTERVALS)
        }
        _ => (has_date && has_time).then_some(LATE_DATES),
    }
}

/// Warns of SQL that is answered as it is written, but is seldom meant so.
fn warn_of_slips(node: &LogicalPlan) -> Result<()> {
    use LogicalPlan::{Filter, Join, Sort, Window};
    let compares = matches!(node, Join(_) | Filter(_) | Sort(_) | Window(_));
    let is_unsigned = |operand: &Expr| {
        let (Expr::Column(column) | Expr::OuterReferenceColumn(_, column)) = operand else {
            return false;
        };
        let own = |input: &&LogicalPlan| input.schema().field_from_column(column).ok().cloned();
        let field = match operand {
            Expr::OuterReferenceColumn(field, _) => Some(Arc::clone(field)),
            _ => node.inputs().iter().find_map(own),
        };
        field.is_some_and(|field| field.data_type().is_unsigned_integer())
    };
    let warn = |part: &Expr| {
        match part {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right })
                if compares && is_unsigned(left) && is_unsigned(right) =>
            {
                log::warn!(
                    "{left} - {right} is unsigned, and wraps instead of going below zero; cast one to BIGINT"
                );
            }
            Expr::ScalarFunction(call)
                if TAKE_PATTERNS.iter().any(|name| call.name().starts_with(name)) =>
            {
                if let Some(Expr::Literal(pattern, _)) = call.args.get(1)
                    && pattern.try_as_str().flatten().is_some_and(|own| !own.contains('%'))
                {
                    let name = call.name();
                    log::warn!(
                        "the pattern '{pattern}' of {name} has no %, so it is plain text; write it as in '%Y-%m-%d %H:%M:%S'"
                    );
                }
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    };
    node.apply_expressions(|expr| expr.apply(warn)).map(drop)
}

#[derive(Debug)]
pub(crate) struct WarnOfTraps;

impl AnalyzerRule for WarnOfTraps {
    fn name(&self) -> &str {
        "warn_of_traps"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let options = BroadcastJoinOptions::of(config);
        if !options.enabled {
            return Ok(plan);
        }
        #[cfg(feature = "shapes")]
        crate::functions::shapes::warn_of_mixed_systems(&plan)?;
        plan.apply_with_subqueries(|node| {
            warn_of_slips(node)?;
            if options.corrections {
                return Ok(TreeNodeRecursion::Continue);
            }
            let (condition, is_of_join) = match node {
                LogicalPlan::Join(join) => (join.filter.as_ref(), true),
                LogicalPlan::Filter(filter) => {
                    (Some(&filter.predicate), matches!(*filter.input, LogicalPlan::Join(_)))
                }
                _ => (None, false),
            };
            let Some(condition) = condition else { return Ok(TreeNodeRecursion::Continue) };
            let schema = merge_schema(&node.inputs());
            condition.apply(|part| {
                let joins = is_of_join || part.contains_outer();
                if let Some(trap) = trap_in(part, &schema).filter(|_| joins) {
                    log::warn!("a join's condition holds a trap of DataFusion's: {trap}");
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        Ok(plan)
    }
}
