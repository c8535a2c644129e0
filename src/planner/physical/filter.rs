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

use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::Plan;
use super::node::JoinNode;
use crate::condition::Condition;
use crate::tuning::ShortCut;

pub(super) fn fold_into_join(plan: &Plan) -> Result<Option<Plan>> {
    let filter = plan.downcast_ref::<FilterExec>().filter(|filter| filter.fetch().is_none());
    let Some(filter) = filter else { return Ok(None) };
    let join = JoinNode::read_with_tag(filter.input());
    let is_keyless = |join: &JoinNode| {
        join.join_type == JoinType::Inner && join.keys.is_empty() && join.projection.is_none()
    };
    let join = join.filter(|join| is_keyless(join) && ShortCut::FilterAsCondition.is_taken());
    let Some(join) = join else { return Ok(None) };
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
    let JoinNode { left, right, join_type, .. } = join;
    let join = NestedLoopJoinExec::try_new(left, right, Some(folded), &join_type, projection)?;
    Ok(Some(Arc::new(join)))
}
