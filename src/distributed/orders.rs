//! Adds a sort wherever an executor would lack an order that the client's plan relies on.
//!
//! ```text
//! window, by g            window, by g
//!   sort by id      ──►     sort by g, id
//!     shuffle                 shuffle
//!       filter g = 3            filter g = 3
//! ```
//!
//! Ballista's shuffle keeps no order, and does not pass on which columns are constant or equal.
//! DataFusion leaves such columns out of a sort, but a window refuses to run unless it can prove
//! that its input is sorted by its partition keys.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{
    BoundedWindowAggExec, WindowAggExec, get_ordered_partition_by_indices,
};
use recursive::recursive;

use super::Plan;

pub(super) fn with_explicit_sorts(plan: Plan) -> Result<Plan> {
    rewritten(plan, false)
}

/// `is_needed` says whether an operator above relies on the order of this one's rows.
#[recursive]
fn rewritten(plan: Plan, is_needed: bool) -> Result<Plan> {
    let (required, kept) = (plan.required_input_ordering(), plan.maintains_input_order());
    let keys = partition_keys(&plan)?;
    let inputs = plan.children().into_iter().enumerate().map(|(nth, input)| {
        let is_required = required.get(nth).is_some_and(Option::is_some);
        let is_passed_on = is_needed && kept.get(nth) == Some(&true);
        sorted_first_by(&keys, rewritten(Arc::clone(input), is_required || is_passed_on)?)
    });
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    // A repartition of a single input keeps its order without being asked to.
    let loses_order = |shuffle: &RepartitionExec| is_needed || shuffle.preserve_order();
    Ok(match plan.output_ordering() {
        Some(order) if plan.downcast_ref().is_some_and(loses_order) => sorted(order.clone(), &plan),
        _ => plan,
    })
}

/// The partition keys by which a window expects its input to be sorted. Other nodes have none.
fn partition_keys(plan: &Plan) -> Result<Vec<PhysicalSortExpr>> {
    let whole = plan.downcast_ref().map(WindowAggExec::partition_by_sort_keys);
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::partition_by_sort_keys);
    whole.or(bounded).unwrap_or(Ok(vec![]))
}

/// The input is in the order of `keys` already, so putting them first keeps its other orders too.
fn sorted_first_by(keys: &[PhysicalSortExpr], input: Plan) -> Result<Plan> {
    let known = input.output_ordering().into_iter().flatten();
    let order = LexOrdering::new(keys.iter().chain(known).cloned());
    let Some(order) = order.filter(|_| !keys.is_empty()) else { return Ok(input) };
    if let Some(seen) = down_to_sort(&input) {
        let exprs = Vec::from_iter(keys.iter().map(|key| Arc::clone(&key.expr)));
        if get_ordered_partition_by_indices(&exprs, &seen)?.len() == keys.len() {
            return Ok(input);
        }
    }
    let replaced = input.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none());
    Ok(sorted(order, replaced.map_or(&input, SortExec::input)))
}

/// The plan with nothing known of the input of its last sort, which is the least that an executor
/// knows. `None` if more than windows, projections and filters stand above that sort.
#[recursive]
fn down_to_sort(plan: &Plan) -> Option<Plan> {
    let is_window = plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>();
    let input = *plan.children().first()?;
    let input = if plan.is::<SortExec>() {
        let partitions = input.output_partitioning().partition_count();
        Arc::new(EmptyExec::new(input.schema()).with_partitions(partitions))
    } else if is_window || plan.is::<ProjectionExec>() || plan.is::<FilterExec>() {
        down_to_sort(input)?
    } else {
        return None;
    };
    replace_children_if_necessary(Arc::clone(plan), vec![input]).ok()
}

fn sorted(order: LexOrdering, input: &Plan) -> Plan {
    Arc::new(SortExec::new(order, Arc::clone(input)).with_preserve_partitioning(true))
}
