//! Listens to the planner, which alone knows the columns of a statement's tables.

use std::collections::{HashMap, HashSet};

use datafusion::common::{Column, Result};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::TableFactor;
use datafusion::sql::sqlparser::tokenizer::Span;
use parking_lot::Mutex;

use crate::hint::names::identity;

/// Learns the columns of each table of one statement, while that is planned.
#[derive(Debug, Default)]
pub(crate) struct TableColumns {
    pub known: Mutex<HashMap<Span, Vec<Column>>>,
    /// Factors that were handed back to DataFusion, which asks us about them again.
    in_progress: Mutex<HashSet<Span>>,
}

impl RelationPlanner for TableColumns {
    fn plan_relation(
        &self,
        factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let key = identity(&factor);
        let is_join = matches!(factor, TableFactor::NestedJoin { alias: None, .. });
        if is_join || key == Span::empty() || !self.in_progress.lock().insert(key) {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        }
        let planned = context.plan(factor);
        self.in_progress.lock().remove(&key);
        let plan = planned?;
        self.known.lock().insert(key, plan.schema().columns());
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}
