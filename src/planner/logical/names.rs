//! Records the tables that a join's columns come from, since the physical plan forgets them.
//!
//! The plan does not change. The names go into [`Notes`], so that a message about the join can say
//! `hits.ip` in place of `left.ip`.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::planner::notes::Notes;

#[derive(Debug)]
pub(crate) struct NoteTableNames;

impl OptimizerRule for NoteTableNames {
    fn name(&self) -> &str {
        "note_table_names"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let (LogicalPlan::Join(join), Some(notes)) =
            (&plan, config.options().extensions.get::<Notes>())
        {
            notes.add_join([join.left.schema().columns(), join.right.schema().columns()].concat());
        }
        Ok(Transformed::no(plan))
    }
}
