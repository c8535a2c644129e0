//! All that differs between the releases of DataFusion that these sources build on.
//!
//! The package in `df56/` sets `datafusion_56`. Each release has a module with the same items, and
//! no other file asks which one it has.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeContainer};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter_pushdown::ChildFilterDescription;
use datafusion::physical_plan::joins::SortMergeJoinExec;
pub(crate) use release::*;

/// DataFusion's own as-of join, which keeps every left row.
pub(crate) struct NativeAsOf<'a> {
    pub inputs: [&'a Arc<LogicalPlan>; 2],
    pub keys: &'a [(Expr, Expr)],
    pub comparison: Expr,
}

#[cfg(not(datafusion_56))]
mod release {
    pub(crate) use datafusion::common::utils::normalize_float_zero as normalize_zeros;
    pub(crate) use datafusion::physical_plan::aggregates::order::GroupOrdering;

    use super::*;

    /// Whether comparisons take -0.0 for 0.0 inside dictionaries and nested values too.
    pub(crate) const NESTED_ZEROS_ARE_EQUAL: bool = false;

    /// Whether a null-aware join, as of `NOT IN`, may have more than one key.
    pub(crate) const NULL_AWARE_JOINS_TAKE_ROWS: bool = false;

    /// Whether `array_distance` is the root of a plain sum of squares, which may overflow.
    pub(crate) const DISTANCE_IS_UNSCALED: bool = true;

    /// The columns that a table is asked for.
    pub(crate) type Projection = Vec<usize>;

    /// Passes on the filters that read only these output columns. Each goes to the input's first
    /// column of its name.
    pub(crate) fn filters_on(
        filters: &[PhysicalExprRef],
        columns: HashSet<usize>,
        input: &Arc<dyn ExecutionPlan>,
    ) -> Result<ChildFilterDescription> {
        ChildFilterDescription::from_child_with_allowed_indices(filters, columns, input)
    }

    pub(crate) fn projection_of(_: &SortMergeJoinExec) -> Option<Vec<usize>> {
        None
    }

    /// Whether the node makes or reads the rows of a `MATERIALIZED` CTE.
    pub(crate) fn is_materialized_cte(_: &LogicalPlan) -> bool {
        false
    }

    pub(crate) fn native_as_of(_: &LogicalPlan) -> Option<NativeAsOf<'_>> {
        None
    }
}

#[cfg(datafusion_56)]
mod release {
    pub(crate) use datafusion::common::float_semantics::normalize_floats as normalize_zeros;
    use datafusion::logical_expr::binary_expr;
    use datafusion::physical_expr::utils::collect_columns;
    pub(crate) use datafusion::physical_plan::aggregates::order::GroupClustering as GroupOrdering;

    use super::*;

    pub(crate) const NESTED_ZEROS_ARE_EQUAL: bool = true;

    pub(crate) const NULL_AWARE_JOINS_TAKE_ROWS: bool = true;

    pub(crate) const DISTANCE_IS_UNSCALED: bool = false;

    pub(crate) type Projection = [usize];

    pub(crate) fn filters_on(
        filters: &[PhysicalExprRef],
        columns: HashSet<usize>,
        input: &Arc<dyn ExecutionPlan>,
    ) -> Result<ChildFilterDescription> {
        let read = filters.iter().flat_map(collect_columns);
        let mapping = read
            .filter(|column| columns.contains(&column.index()))
            .filter_map(|own| Some((own.index(), input.schema().index_of(own.name()).ok()?)));
        ChildFilterDescription::from_child_with_column_mapping(filters, mapping.collect(), input)
    }

    pub(crate) fn projection_of(join: &SortMergeJoinExec) -> Option<Vec<usize>> {
        join.projection.clone()
    }

    pub(crate) fn is_materialized_cte(node: &LogicalPlan) -> bool {
        matches!(node, LogicalPlan::MaterializedCte(_))
    }

    pub(crate) fn native_as_of(plan: &LogicalPlan) -> Option<NativeAsOf<'_>> {
        let LogicalPlan::AsOfJoin(join) = plan else { return None };
        let order = &join.match_condition;
        let comparison = binary_expr(order.left.clone(), order.op, order.right.clone());
        Some(NativeAsOf { inputs: [&join.left, &join.right], keys: &join.on, comparison })
    }
}

/// The values as a comparison sees them, for a dictionary or a nested type.
pub(crate) fn as_compared(nested: &ArrayRef) -> ArrayRef {
    if NESTED_ZEROS_ARE_EQUAL { normalize_zeros(nested) } else { Arc::clone(nested) }
}

/// Changes a node's expressions and leaves its schema as it is, so that its input can be changed
/// afterwards. DataFusion 56 would derive a projection's schema at once.
pub(crate) fn map_expressions(
    node: LogicalPlan,
    change: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(mut list) = node else { return node.map_expressions(change) };
    Ok(std::mem::take(&mut list.expr).map_elements(change)?.update_data(|exprs| {
        list.expr = exprs;
        LogicalPlan::Projection(list)
    }))
}
