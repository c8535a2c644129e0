//! Two common walks over plans and expressions, without DataFusion's flags for steering them.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;

/// Replaces each node for which `replacement` gives another, from the leaves up.
pub(crate) fn replace_nodes<T: TreeNode>(
    tree: T,
    mut replacement: impl FnMut(&T) -> Result<Option<T>>,
) -> Result<T> {
    let replace = |node| Ok(replacement(&node)?.map_or(Transformed::no(node), Transformed::yes));
    Ok(tree.transform_up(replace)?.data)
}

/// Whether a node of the plan, or of one of its subqueries, passes the test.
pub(crate) fn any_node(
    plan: &LogicalPlan,
    mut test: impl FnMut(&LogicalPlan) -> bool,
) -> Result<bool> {
    let end = plan.apply_with_subqueries(|node| {
        Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    Ok(end? == TreeNodeRecursion::Stop)
}
