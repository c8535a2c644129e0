//! Decides which of the filters above the join may be pushed into one of its inputs.
//!
//! A filter may move only if the result stays the same. So it stays above the join if the join pads
//! that input with NULLs or aggregates its pairs, or if the filter would remove matches before a
//! top k has ranked them.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter_pushdown::ChildFilterDescription;

use crate::compat::filters_on;
use crate::condition::may_fail;
use crate::exec::join::{Join, OutputColumn};
use crate::kernels::Role;
use crate::tuning::ShortCut;

pub(crate) fn filters_for(
    join: &Join,
    role: Role,
    input: &Arc<dyn ExecutionPlan>,
    filters: &[PhysicalExprRef],
) -> Result<ChildFilterDescription> {
    let is_preserved = match join.emits_pairs {
        true => !join.keeps_unmatched(role.other()),
        false => join.tracks(role),
    };
    // A filter on the matches would change which of them are the top k.
    let is_reduced = join.aggregation().is_some()
        || join.reducer.as_ref().is_some_and(|own| own.grouped != role);
    if !is_preserved || is_reduced || filters.is_empty() || !ShortCut::PassedFilter.is_taken() {
        return Ok(ChildFilterDescription::all_unsupported(filters));
    }
    // DataFusion finds the input's column by name, and another column may have the same name.
    let schema = input.schema();
    let is_found = |at: &usize| {
        matches!(join.columns[*at], OutputColumn::Of(of, index)
            if of == role && schema.index_of(join.schema.field(*at).name()).ok() == Some(index))
    };
    let mut allowed: HashSet<usize> = (0..join.columns.len()).filter(is_found).collect();
    // Below the join, a filter also sees rows without a match, and it might fail on them. That is
    // accepted only with equality keys, where DataFusion's hash join would push it down too.
    for filter in filters.iter().filter(|filter| !join.is_keyed() && is_risky(filter)) {
        for column in collect_columns(filter) {
            allowed.remove(&column.index());
        }
    }
    filters_on(filters, allowed, input)
}

fn is_risky(filter: &PhysicalExprRef) -> bool {
    match filter.is::<DynamicFilterPhysicalExpr>() {
        true => filter.children().into_iter().any(may_fail),
        false => may_fail(filter),
    }
}
