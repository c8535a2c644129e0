//! Gives a window above a join, or one that we have added, plain columns to sort by, where
//! DataFusion could not plan it otherwise.
//!
//! ```text
//! window: ORDER BY sqrt(d)        projection that drops __order_n
//!   join                    ──►     window: ORDER BY __order_n
//!                                     projection that adds sqrt(d) AS __order_n
//!                                       join
//! ```
//!
//! DataFusion checks that a window's input is sorted by working out the range of each key. That
//! fails for a function with a limited domain, and so for the `sqrt` or `acos` in nearly every
//! distance.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::{ProjectionExpr, ProjectionExprs};
use datafusion::physical_expr::window::StandardWindowExpr;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalSortExpr};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use super::Plan;
use crate::planner::logical::ranked::RANK_PREFIX;

pub(super) fn with_key_columns(plan: &Plan) -> Result<Option<Plan>> {
    let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>() else { return Ok(None) };
    let [function] = window.window_expr() else { return Ok(None) };
    let Some(standard) = function.as_any().downcast_ref::<StandardWindowExpr>() else {
        return Ok(None);
    };
    let (schema, order) = (window.input().schema(), function.order_by());
    let sorted = EquivalenceProperties::new_with_orderings(Arc::clone(&schema), [order.to_vec()]);
    if sorted.ordering_satisfy(order.to_vec()).unwrap_or(false)
        || !function.name().starts_with(RANK_PREFIX)
            && !plan.exists(|node| Ok(node.children().len() == 2))?
    {
        return Ok(None);
    }
    let width = schema.fields().len();
    let mut columns =
        ProjectionExprs::from_indices(&Vec::from_iter(0..width), &schema).as_ref().to_vec();
    let mut plain_order = vec![];
    for key in order {
        let name = format!("__order_{}", columns.len());
        plain_order
            .push(PhysicalSortExpr::new(Arc::new(Column::new(&name, columns.len())), key.options));
        columns.push(ProjectionExpr::new(Arc::clone(&key.expr), name));
    }
    let kept = Vec::from_iter((0..width).chain([columns.len()]));
    let function = StandardWindowExpr::new(
        Arc::clone(standard.get_standard_func_expr()),
        function.partition_by(),
        &plain_order,
        Arc::clone(function.get_window_frame()),
    );
    let window: Plan = Arc::new(BoundedWindowAggExec::try_new(
        vec![Arc::new(function)],
        Arc::new(ProjectionExec::try_new(columns, Arc::clone(window.input()))?),
        window.input_order_mode.clone(),
        !window.partition_keys().is_empty(),
    )?);
    let kept = ProjectionExprs::from_indices(&kept, &window.schema());
    Ok(Some(Arc::new(ProjectionExec::try_new(kept.iter().cloned(), window)?)))
}
