//! Column names for formats and data frames that cannot repeat one.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Fields, Schema};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use super::columns::converted;

/// A repeated name gets `_2`, or the next number that no column has.
pub fn distinct_names(fields: &Fields) -> Vec<String> {
    let mut taken: HashSet<String> = fields.iter().map(|field| field.name().clone()).collect();
    let mut seen = HashSet::new();
    let distinct = fields.iter().map(|field| field.name()).map(|name| {
        let mut others = (2..).map(|nth| format!("{name}_{nth}"));
        let other = (!seen.insert(name)).then(|| others.find(|name| taken.insert(name.clone())));
        other.flatten().unwrap_or_else(|| name.clone())
    });
    distinct.collect()
}

/// Warns of each name that changes. `None` if none does.
fn names_to_write(fields: &Fields) -> Option<Vec<String>> {
    let (names, mut has_changed) = (distinct_names(fields), false);
    for (field, name) in fields.iter().zip(&names).filter(|(field, name)| field.name() != *name) {
        log::warn!("two columns are named {}, so the later one is written as {name}", field.name());
        has_changed = true;
    }
    has_changed.then_some(names)
}

pub fn with_distinct_names(plan: LogicalPlan) -> Result<LogicalPlan> {
    let Some(names) = names_to_write(plan.schema().fields()) else { return Ok(plan) };
    let columns = plan.schema().columns().into_iter().zip(names);
    let columns: Vec<_> = columns.map(|(column, name)| Expr::from(column).alias(name)).collect();
    LogicalPlanBuilder::from(plan).project(columns)?.build()
}

pub fn rows_with_distinct_names(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let old = rows.schema();
    let Some(names) = names_to_write(old.fields()) else { return rows };
    let fields =
        old.fields().iter().zip(names).map(|(old, name)| Field::clone(old).with_name(name));
    let schema = Arc::new(Schema::new(fields.collect::<Fields>()));
    converted(rows, schema, |column| Ok(Arc::clone(column)))
}
