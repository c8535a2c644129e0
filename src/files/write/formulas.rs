//! Keeps a spreadsheet from running the text in a CSV file.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, Result};
use datafusion::functions::expr_fn::{concat, left};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit, when};

const FORMULA_STARTS: [&str; 6] = ["=", "+", "-", "@", "\t", "\r"];

/// Puts an apostrophe before each text and each column name that starts as a formula does.
pub fn guard_formulas(plan: LogicalPlan) -> Result<LogicalPlan> {
    if matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_))
        || plan.schema().fields().is_empty()
    {
        return Ok(plan);
    }
    let mut columns = vec![];
    for (table, field) in plan.schema().iter() {
        let mut value = Expr::Column(Column::from((table, field)));
        if field.data_type().is_string()
            || matches!(field.data_type(), DataType::Dictionary(_, values) if values.is_string())
        {
            let text = cast(value, DataType::Utf8View);
            let is_formula =
                left(text.clone(), lit(1i64)).in_list(FORMULA_STARTS.map(lit).into(), false);
            value = when(is_formula, concat(vec![lit("'"), text.clone()])).otherwise(text)?;
        }
        let guard = if FORMULA_STARTS.iter().any(|start| field.name().starts_with(start)) {
            "'"
        } else {
            ""
        };
        columns.push(value.alias_qualified(table.cloned(), format!("{guard}{}", field.name())));
    }
    LogicalPlanBuilder::from(plan).project(columns)?.build()
}
