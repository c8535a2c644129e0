//! Folds a filter above an inner join without keys into the join's condition, where it can be
//! indexed.
//!
//! ```text
//! FilterExec: a.x < b.y + (SELECT ...)     ──►   NestedLoopJoinExec: a.x < b.y + (SELECT ...)
//!   CrossJoinExec
//! ```
//!
//! The filter's terms come after the join's own, so they keep their order of evaluation.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::Plan;
use super::node::JoinNode;
use crate::condition::Condition;
use crate::tuning::ShortCut;

pub(super) fn fold_into_join(plan: Plan) -> Result<Transformed<Plan>> {
    let Some(filter) = plan.downcast_ref::<FilterExec>().filter(|filter| filter.fetch().is_none())
    else {
        return Ok(Transformed::no(plan));
    };
    let join = JoinNode::read_with_tag(filter.input());
    let Some(join) = join.filter(|join| {
        join.join_type == JoinType::Inner
            && join.keys.is_empty()
            && join.projection.is_none()
            && ShortCut::FilterAsCondition.is_taken()
    }) else {
        return Ok(Transformed::no(plan));
    };
    let (left, right) = (join.left.schema(), join.right.schema());
    let condition = Condition::always(&left, &right)
        .and_join_filter(join.filter.as_ref())?
        .and(filter.predicate());
    let columns = JoinFilter::build_column_indices(
        (0..left.fields().len()).collect(),
        (0..right.fields().len()).collect(),
    );
    let folded = JoinFilter::new(condition.predicate().to_expr(), columns, filter.input().schema());
    let projection = filter.projection().as_ref().map(|kept| kept.to_vec());
    let join = NestedLoopJoinExec::try_new(
        join.left,
        join.right,
        Some(folded),
        &JoinType::Inner,
        projection,
    )?;
    Ok(Transformed::yes(Arc::new(join)))
}
