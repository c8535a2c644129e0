//! Listens to the planner, which alone knows the columns of a statement's tables.

use std::collections::HashMap;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::planner::{
    RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::TableFactor;
use datafusion::sql::sqlparser::tokenizer::Span;
use parking_lot::Mutex;

use crate::hint::names::identity;
use crate::hint::relations::Delegation;

/// Learns the columns of each table of one statement, while that is planned.
#[derive(Debug, Default)]
pub(crate) struct TableColumns {
    pub known: Mutex<HashMap<Span, Vec<Column>>>,
    delegation: Delegation,
}

impl RelationPlanner for TableColumns {
    fn plan_relation(
        &self,
        factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let key = identity(&factor);
        let is_join = matches!(factor, TableFactor::NestedJoin { alias: None, .. });
        if is_join || key == Span::empty() {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        }
        self.delegation.plan(factor, context, |plan| {
            self.known.lock().insert(key, plan.schema().columns());
            Ok(plan)
        })
    }
}
