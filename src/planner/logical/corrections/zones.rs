//! Gives a value to a local time that a change of the clocks has skipped or repeated.
//!
//! Arrow's cast to a zone fails on both. As in DuckDB, such a time is read with the smaller of the
//! offsets before and after the change, so as the later of two instants.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::core::expr_fn::{coalesce, greatest};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit, try_cast};
use datafusion::optimizer::AnalyzerRule;

use super::map_all;
use super::times::literal_as;
use crate::options::BroadcastJoinOptions;

/// It runs after DataFusion's own rules, which add most such casts.
#[derive(Debug)]
pub(crate) struct ResolveLocalTimes;

/// Whether it is a cast to a zone with a name such as `Europe/Paris`, whose clocks may change.
fn is_cast_to_region(expr: &Expr) -> bool {
    matches!(expr, Expr::Cast(own) if matches!(own.field.data_type(), DataType::Timestamp(_, Some(zone)) if !zone.starts_with(['+', '-']) && &**zone != "UTC"))
}

fn resolved(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let (true, Expr::Cast(own)) = (is_cast_to_region(expr), expr) else { return None };
    let (written, zoned @ DataType::Timestamp(unit, _)) = (&*own.expr, own.field.data_type())
    else {
        return None;
    };
    let from = written.get_type(schema).ok()?;
    let is_local = matches!(from, DataType::Timestamp(_, None)) || from.is_string();
    (is_local && !written.is_volatile() && literal_as(written, zoned).is_none()).then_some(())?;
    let day = ScalarValue::DurationSecond(Some(86_400)).cast_to(&DataType::Duration(*unit)).ok()?;
    let (local, day) = (cast(written.clone(), DataType::Timestamp(*unit, None)), lit(day));
    let in_zone = |time| try_cast(time, zoned.clone());
    let before = in_zone(local.clone() - day.clone()) + day.clone();
    let after = in_zone(local + day.clone()) - day;
    Some(coalesce(vec![in_zone(written.clone()), greatest(vec![before, after])]))
}

impl AnalyzerRule for ResolveLocalTimes {
    fn name(&self) -> &str {
        "resolve_local_times"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !BroadcastJoinOptions::of(config).corrections {
            return Ok(plan);
        }
        map_all(plan, is_cast_to_region, |expr, schema| {
            expr.transform_up(|part| {
                Ok(resolved(&part, schema).map_or(Transformed::no(part), Transformed::yes))
            })
        })
    }
}
