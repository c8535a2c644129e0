//! Rewrites a plan for tasks that share no memory. This is a join that preserves its build rows:
//!
//! ```text
//! join             MergeMatchesExec
//!   build    ──►     RepartitionExec
//!   probe              TaskJoinExec
//!                        CoalescePartitionsExec
//!                          build
//!                        UnionExec
//!                          probe
//!                          EmptyExec, for the task that carries the build rows to the merge
//! ```
//!
//! Ballista cuts a stage below each `CoalescePartitionsExec` and each hash `RepartitionExec`. So
//! the build side is computed once, and the merge sees the reports of all tasks. A join that does
//! not preserve its build rows needs no merge, shuffle or union. DataFusion's own joins are pinned,
//! so that Ballista does not plan them again.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::Partitioning;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;

use super::Plan;
use super::leaves::with_scans_as_leaves;
use super::orders::with_explicit_sorts;
use super::stage_guard::guarded;
use super::tasks::merge::{MergeMatchesExec, Merging};
use super::tasks::messages::route_column;
use super::tasks::task_join::{InputLayout, TaskJoinExec};
use crate::exec::{BroadcastNestedLoopJoinExec, BroadcastTimeoutExec, Join, PreservedRows};
use crate::planner::PinnedJoinExec;
use crate::planner::trees::replace_nodes;

/// Partitions the hash joins that DataFusion made broadcast although they preserve their build
/// rows, since no task could tell which of those rows matched elsewhere. It runs before shuffles
/// are planned.
#[derive(Debug)]
pub(super) struct PartitionPreservedSides;

impl PhysicalOptimizerRule for PartitionPreservedSides {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        use JoinType::{Full, Left, LeftAnti, LeftMark, LeftSemi};
        replace_nodes(plan, |plan| match plan.downcast_ref::<HashJoinExec>() {
            Some(join)
                if join.mode == PartitionMode::CollectLeft
                    && !join.null_aware
                    && matches!(join.join_type, Left | Full | LeftSemi | LeftAnti | LeftMark) =>
            {
                let join = join.builder().with_partition_mode(PartitionMode::Partitioned);
                join.recompute_properties().build_exec().map(Some)
            }
            _ => Ok(None),
        })
    }

    fn name(&self) -> &str {
        "partition_preserved_sides"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The client's limits, which executors do not otherwise learn.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub memory: Option<usize>,
    pub timeout: Option<Duration>,
}

pub(super) fn for_tasks(plan: Plan, limits: Limits) -> Result<Plan> {
    let plan = with_explicit_sorts(without_endless_limits(plan)?)?;
    let rewritten = replace_nodes(plan, |plan| {
        if let Some(join) = plan.downcast_ref::<BroadcastNestedLoopJoinExec>() {
            return join_for_tasks(join, limits).map(Some);
        }
        let collects_left = match plan.downcast_ref::<HashJoinExec>() {
            // Ballista gives a null-aware join a single task, which it needs.
            Some(join) if !join.null_aware => join.mode == PartitionMode::CollectLeft,
            None if plan.is::<CrossJoinExec>() || plan.is::<NestedLoopJoinExec>() => true,
            _ => return Ok(None),
        };
        let mut inputs: Vec<Plan> = plan.children().into_iter().cloned().collect();
        if collects_left {
            inputs[0] = own_stage(&inputs[0], None);
        }
        // Ballista would choose the join's mode and sides again, by size, after the stages are
        // made.
        let pinned = PinnedJoinExec::new(replace_children_if_necessary(Arc::clone(plan), inputs)?);
        Ok(Some(Arc::new(pinned) as Plan))
    });
    guarded(with_scans_as_leaves(rewritten?)?)
}

/// A flow's `assert` has a limit that is never reached, and that the codec would cut to 32 bits.
fn without_endless_limits(plan: Plan) -> Result<Plan> {
    replace_nodes(plan, |plan| {
        Ok(match plan.downcast_ref::<LocalLimitExec>() {
            _ if plan.fetch().is_none_or(|rows| rows < i64::MAX as usize / 4) => None,
            Some(limit) => Some(Arc::clone(limit.input())),
            None => plan.with_fetch(None),
        })
    })
}

fn join_for_tasks(operator: &BroadcastNestedLoopJoinExec, limits: Limits) -> Result<Plan> {
    let mut join = Join::clone(&operator.join);
    join.is_partitioned = false;
    let (join, probe) = (Arc::new(join), Arc::clone(&operator.inputs.probe));
    let build = own_stage(&operator.inputs.build, limits.timeout);
    let in_tasks = |probe| -> Result<Plan> {
        let (join, layout) = (Arc::clone(&join), InputLayout::Broadcast);
        Ok(Arc::new(TaskJoinExec::new(join, [build, probe], layout, limits.memory)?))
    };
    if join.preserved.build == PreservedRows::None {
        return in_tasks(probe);
    }
    let (merging, partitions) = (Merging::of(&join), probe.output_partitioning().partition_count());
    let carrier = Arc::new(EmptyExec::new(probe.schema()));
    let tasks = in_tasks(UnionExec::try_new(vec![probe, carrier])?)?;
    let routes = Partitioning::Hash(vec![route_column(&merging.schema)], partitions.max(1));
    let shuffled = Arc::new(RepartitionExec::try_new(tasks, routes)?);
    Ok(Arc::new(MergeMatchesExec::new(merging, shuffled)))
}

/// Gives the input a stage of its own. In the join's stage, every task would compute it again, even
/// if it has a single partition.
fn own_stage(input: &Plan, timeout: Option<Duration>) -> Plan {
    let input = uncoalesced(input);
    Arc::new(CoalescePartitionsExec::new(match timeout {
        Some(timeout) => Arc::new(BroadcastTimeoutExec { input, timeout }),
        None => input,
    }))
}

pub(super) fn uncoalesced(input: &Plan) -> Plan {
    match input.downcast_ref::<CoalescePartitionsExec>() {
        Some(coalesce) if input.fetch().is_none() => Arc::clone(coalesce.input()),
        _ => Arc::clone(input),
    }
}
