//! Puts a statement's marks into its logical plan.

use std::collections::{HashMap, HashSet};

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::TableFactor;
use datafusion::sql::sqlparser::tokenizer::Span;
use parking_lot::Mutex;

use super::mark::under_alias;
use super::names::{Marks, identity};
use super::{HintWarning, Mark};

/// Under this schema, a mark is on its way from a `SELECT`'s first relation to its result.
const RISING: &str = "__rising_";

/// Lets a relation planner build on the plan that DataFusion and the other planners give a factor.
#[derive(Debug, Default)]
pub(super) struct Delegation {
    /// Factors that were handed back to DataFusion, which asks us about them again.
    in_progress: Mutex<HashSet<Span>>,
}

impl Delegation {
    pub fn plan(
        &self,
        factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
        finish: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<RelationPlanning> {
        let key = identity(&factor);
        if !self.in_progress.lock().insert(key) {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        }
        let planned = context.plan(factor);
        self.in_progress.lock().remove(&key);
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(finish(planned?)?, None))))
    }
}

/// Serves one statement.
#[derive(Debug)]
pub(super) struct MarkRelations {
    marks: HashMap<Span, Marks>,
    delegation: Delegation,
    pub warnings: Mutex<Vec<HintWarning>>,
}

impl MarkRelations {
    pub fn new(marks: HashMap<Span, Marks>) -> Self {
        Self { marks, delegation: Delegation::default(), warnings: Mutex::default() }
    }
}

impl RelationPlanner for MarkRelations {
    fn plan_relation(
        &self,
        factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let Some(marks) = self.marks.get(&identity(&factor)) else {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        };
        self.delegation.plan(factor, context, |mut plan| {
            if plan.all_out_ref_exprs().is_empty() {
                if let Some(mark) = &marks.own {
                    plan = mark.put_on(plan)?;
                }
                if let Some(mark) = &marks.of_select {
                    plan = under_alias(plan, mark.alias(RISING))?;
                }
            } else {
                let ignore = |mark| HintWarning::new(mark, "its relation refers to an outer query");
                self.warnings.lock().extend(marks.own.iter().chain(&marks.of_select).map(ignore));
            }
            Ok(plan)
        })
    }
}

/// A rising mark, which [`under_alias`] put second from the top, and the plan below it.
fn rising(plan: &LogicalPlan) -> Option<(Mark, &LogicalPlan)> {
    let alias = *plan.inputs().first()?;
    Some((Mark::from_alias(alias, RISING)?, *alias.inputs().first()?))
}

/// Moves each nameless hint above the joins of its own `SELECT`, so that only an outer join takes it.
pub(super) fn raise_nameless_marks(plan: LogicalPlan) -> Result<LogicalPlan> {
    let raised = plan.transform_up_with_subqueries(|node| {
        let inputs = node.inputs();
        let Some((mark, below)) = inputs.first().and_then(|first| rising(first)) else {
            return Ok(Transformed::no(node));
        };
        // An alias above a reference to an outer query could keep it from being decorrelated.
        let passes = matches!(node, LogicalPlan::Join(_) | LogicalPlan::Filter(_))
            && node.all_out_ref_exprs().is_empty();
        let below = without_renaming(below, inputs[0]);
        let mut first = Some(if passes { below } else { mark.put_on(below)? });
        let node = node
            .map_children(|input| {
                Ok(first.take().map_or_else(|| Transformed::no(input), Transformed::yes))
            })?
            .data;
        Ok(Transformed::yes(if passes { under_alias(node, mark.alias(RISING))? } else { node }))
    });
    raised.data()
}

/// An alias over columns of the same name adds a projection that tells them apart.
fn without_renaming(below: &LogicalPlan, restored: &LogicalPlan) -> LogicalPlan {
    match below {
        LogicalPlan::Projection(renaming)
            if below.schema().columns() != restored.schema().columns() =>
        {
            LogicalPlan::clone(&renaming.input)
        }
        _ => below.clone(),
    }
}
