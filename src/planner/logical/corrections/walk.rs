//! Changes a plan from the bottom up, where a change may give a column a coarser unit of time.
//!
//! A reference to an outer query holds a copy of its column's type. So, unlike in DataFusion's own
//! walk, a subquery comes after the inputs that it may read, and its references take their types.

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchemaRef, ExprSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use recursive::recursive;

use super::times::widened;

/// Takes a node, and whether any node before it has changed.
type Change<'a> = &'a dyn Fn(LogicalPlan, bool) -> Result<Transformed<LogicalPlan>>;

pub(super) fn bottom_up(plan: LogicalPlan, change: Change) -> Result<LogicalPlan> {
    Walk { change, outer: vec![], has_changed: false }.node(plan).data()
}

struct Walk<'a> {
    change: Change<'a>,
    /// The columns of the outer queries, the innermost last.
    outer: Vec<DFSchemaRef>,
    has_changed: bool,
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

impl Walk<'_> {
    #[recursive]
    fn node(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let mut inputs = vec![];
        let plan = plan.map_children(|input| {
            let seen = if is_lateral(&input) { &inputs[..] } else { &[] };
            let input = self.within(seen, input)?;
            inputs.push(Arc::clone(input.data.schema()));
            Ok(input)
        })?;
        let plan = plan
            .transform_data(|plan| plan.map_subqueries(|own| self.within(&inputs, own)))?
            .transform_data(|plan| self.with_outer_types(plan))?
            .transform_data(|plan| (self.change)(plan, self.has_changed))?;
        self.has_changed |= plan.transformed;
        Ok(plan)
    }

    fn within(
        &mut self,
        outer: &[DFSchemaRef],
        plan: LogicalPlan,
    ) -> Result<Transformed<LogicalPlan>> {
        self.outer.extend_from_slice(outer);
        let plan = self.node(plan);
        self.outer.truncate(self.outer.len() - outer.len());
        plan
    }

    fn with_outer_types(&self, mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if !self.has_changed || self.outer.is_empty() {
            return Ok(Transformed::no(plan));
        }
        if let LogicalPlan::Subquery(subquery) = &mut plan {
            for own in &mut subquery.outer_ref_columns {
                *own = self.retyped(std::mem::take(own)).data;
            }
        }
        plan.map_expressions(|expr| expr.transform_up(|part| Ok(self.retyped(part))))
    }

    fn retyped(&self, expr: Expr) -> Transformed<Expr> {
        if let Expr::OuterReferenceColumn(field, column) = &expr
            && let Some(wide) = widened(field.data_type())
            && self.outer.iter().rev().find_map(|own| own.data_type(column).ok()) == Some(&wide)
        {
            let field = Arc::new(Field::clone(field).with_data_type(wide));
            return Transformed::yes(Expr::OuterReferenceColumn(field, column.clone()));
        }
        Transformed::no(expr)
    }
}
