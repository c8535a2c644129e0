//! Gives each mark to the nearest join above it.
//!
//! Joins are tagged at the end of every optimizer pass and untagged at the
//! start of the next, so the other rules never see a tag.

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::{ExprSchemable, Join, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::tag::untag;
use super::{HintWarning, JoinHints, Mark, Strategy};
use crate::kernels::is_ordered;
use crate::options::BroadcastJoinOptions;

/// `INTERSECT` and `EXCEPT` are planned as joins, but take no SQL hints.
fn is_set_operation(join: &Join) -> bool {
    let is_subquery = matches!(&*join.right, LogicalPlan::SubqueryAlias(right) if right.alias.table().starts_with("__correlated_sq"));
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && join.on.len() >= join.left.schema().fields().len()
        && !is_subquery
        && ![&join.left, &join.right].into_iter().any(|input| is_marked_for_it(input))
}

fn is_marked_for_it(input: &LogicalPlan) -> bool {
    let mut chain = std::iter::successors(Some(input), |plan| match plan.inputs()[..] {
        [only] => Some(only),
        _ => None,
    });
    chain.any(|plan| Mark::of(plan).is_some_and(|mark| mark.is_of_input()))
}

/// The marks that reach the top of a plan, outermost first.
fn marks_in(mut plan: &LogicalPlan) -> Vec<Mark> {
    let mut marks = vec![];
    loop {
        marks.extend(Mark::of(plan));
        plan = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::Join(join), _) if is_set_operation(join) => &join.left,
            (_, [only]) => only,
            _ => return marks,
        };
    }
}

pub(super) fn all_marks(plan: &LogicalPlan) -> Result<Vec<Mark>> {
    let mut marks = vec![];
    plan.apply_with_subqueries(|node| {
        marks.extend(Mark::of(node));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(marks)
}

fn why_unusable(strategy: Strategy, join: &Join) -> Option<&'static str> {
    let can_sort = || {
        join.on
            .iter()
            .all(|(key, _)| key.get_type(join.left.schema()).is_ok_and(|key| is_ordered(&key)))
    };
    Some(match strategy {
        _ if join.null_aware => "NOT IN always runs as DataFusion's null-aware hash join",
        Strategy::Merge | Strategy::ShuffleHash if join.on.is_empty() => {
            "the join has no equality keys"
        }
        Strategy::Merge if !can_sort() => "the join's keys cannot be sorted",
        Strategy::Replicate if join.join_type != JoinType::Inner => {
            "it suits inner and cross joins only"
        }
        _ => return None,
    })
}

fn hints_of(join: &Join, warnings: &mut Vec<HintWarning>) -> JoinHints {
    if is_set_operation(join) {
        return JoinHints::default();
    }
    let mut of_input = |input| {
        let marks = marks_in(input);
        let (winner, others) = marks.split_first()?;
        warnings.extend(others.iter().filter_map(|other| other.overruled_by(winner)));
        let unusable = why_unusable(winner.strategy, join);
        warnings.extend(unusable.map(|reason| HintWarning::new(winner, reason)));
        unusable.is_none().then_some(winner.strategy)
    };
    JoinHints { left: of_input(&join.left), right: of_input(&join.right) }
}

/// Warns of the marks in an optimized plan that no join follows.
/// Those that reach the top of a view are for the queries that use it.
pub(super) fn review(
    plan: &LogicalPlan,
    is_view: bool,
    warnings: &mut Vec<HintWarning>,
) -> Result<()> {
    let mut unused = if is_view { vec![] } else { marks_in(plan) };
    plan.apply_with_subqueries(|node| {
        match (node, &node.inputs()[..]) {
            (LogicalPlan::Join(join), _) if is_set_operation(join) => {
                unused.extend(marks_in(&join.right))
            }
            (LogicalPlan::Join(join), _) => _ = hints_of(join, warnings),
            (LogicalPlan::Subquery(subquery), _) => unused.extend(marks_in(&subquery.subquery)),
            (_, [_]) => {}
            (_, inputs) => unused.extend(inputs.iter().flat_map(|input| marks_in(input))),
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    warnings.extend(unused.iter().map(|mark| HintWarning::new(mark, "it reaches no join")));
    Ok(())
}

#[derive(Debug)]
pub(crate) struct TagJoins;

impl OptimizerRule for TagJoins {
    fn name(&self) -> &str {
        "tag_hinted_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
        let hints = hints_of(&join, &mut vec![]);
        let is_hinted =
            hints != JoinHints::default() && BroadcastJoinOptions::of(&config.options()).enabled;
        if is_hinted {
            join.filter = Some(hints.tag(join.filter.take()));
        }
        Ok(Transformed::new_transformed(LogicalPlan::Join(join), is_hinted))
    }
}

#[derive(Debug)]
pub(crate) struct UntagJoins;

impl OptimizerRule for UntagJoins {
    fn name(&self) -> &str {
        "untag_hinted_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        mut plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let was_tagged = match &mut plan {
            LogicalPlan::Join(join) => untag(&mut join.filter),
            _ => false,
        };
        Ok(Transformed::new_transformed(plan, was_tagged))
    }
}
