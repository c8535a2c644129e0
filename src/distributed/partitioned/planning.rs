//! Puts shuffles under the joins that the planner has marked as partitioned.
//!
//! ```text
//! join, partitioned        TaskJoinExec
//!   build            ──►     RepartitionExec, by the keys or by the labels of a RouteExec
//!   probe                    RepartitionExec, likewise
//! ```
//!
//! A join without equality keys is partitioned by ranges. Each row of the *owner* side goes to one
//! partition, and the other side's rows are replicated to wherever they may match. Two jobs first
//! sample the sides to place the cuts, so the inputs are read twice and must be repeatable. If they
//! are not, or if no ranges gain enough, the join stays a broadcast.

use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::{Partitioning, PhysicalExprRef};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::route::{RouteExec, Routing, Side};
use super::survey;
use crate::distributed::Plan;
use crate::distributed::stages::uncoalesced;
use crate::distributed::tasks::task_join::{InputLayout, TaskJoinExec};
use crate::exec::{BroadcastNestedLoopJoinExec, Join, RankExec, Reduction};
use crate::kernels::{PerRole, Role};
use crate::partition::{KeyRange, RangePartitioning, axes};
use crate::planner::projected;

type RunPlan<'a> = &'a (dyn Fn(Plan) -> BoxFuture<'a, Result<Vec<RecordBatch>>> + Sync);

pub(in crate::distributed) struct Partitioner<'a> {
    pub partitions: usize,
    pub memory_limit: Option<usize>,
    /// Runs a sampling job on the cluster. Without it, the result serves only for `EXPLAIN`.
    pub run: Option<RunPlan<'a>>,
}

impl Partitioner<'_> {
    pub fn rewrite(&self, plan: Plan) -> BoxFuture<'_, Result<Plan>> {
        async move {
            let mut inputs = vec![];
            for input in plan.children() {
                inputs.push(self.rewrite(Arc::clone(input)).await?);
            }
            let plan = replace_children_if_necessary(plan, inputs)?;
            let operator = plan.downcast_ref::<BroadcastNestedLoopJoinExec>();
            let Some(operator) = operator.filter(|it| it.join.is_partitioned) else {
                return Ok(plan);
            };
            let inputs = PerRole {
                build: uncoalesced(&operator.inputs.build),
                probe: uncoalesced(&operator.inputs.probe),
            };
            let shared = match operator.join.is_keyed() {
                true => Some(self.by_keys(&operator.join, &inputs)?),
                false => self.by_range(&operator.join, &inputs).await?,
            };
            Ok(match shared {
                Some(shared) if plan.output_partitioning().partition_count() == 1 => {
                    Arc::new(CoalescePartitionsExec::new(shared))
                }
                Some(shared) => shared,
                None => plan,
            })
        }
        .boxed()
    }

    fn by_keys(&self, join: &Arc<Join>, inputs: &PerRole<Plan>) -> Result<Plan> {
        let shuffled = |role: Role| {
            shuffled(Arc::clone(&inputs[role]), join.keys[role].clone(), self.partitions)
        };
        self.in_tasks(Arc::clone(join), [shuffled(Role::Build)?, shuffled(Role::Probe)?])
    }

    fn in_tasks(&self, join: Arc<Join>, inputs: [Plan; 2]) -> Result<Plan> {
        Ok(Arc::new(TaskJoinExec::new(join, inputs, InputLayout::Partitioned, self.memory_limit)?))
    }

    /// Partitions by ranges, or gives `None`. A side that is preserved or keeps its top k must be
    /// the owner, since only an owner meets all its matches in one task. A full join thus runs as
    /// two halves.
    async fn by_range(&self, join: &Join, inputs: &PerRole<Plan>) -> Result<Option<Plan>> {
        if !is_repeatable(&inputs.build)? || !is_repeatable(&inputs.probe)? {
            return Ok(None);
        }
        let (build, count) = (join.choice.side, axes(&join.condition, join.choice.side)?.len());
        let roles = if build == JoinSide::Left {
            [Role::Build, Role::Probe]
        } else {
            [Role::Probe, Role::Build]
        };
        let side = |role| Side {
            condition: join.condition.clone(),
            schemas: roles.map(|role| inputs[role].schema()),
            build,
            role,
        };
        let mut samples = PerRole::<Vec<_>>::default();
        for (role, run) in roles.into_iter().zip(self.run.iter().cycle()) {
            let rows =
                run(Arc::new(RouteExec::new(side(role), None, Arc::clone(&inputs[role])))).await?;
            samples[role] = survey::from_rows(&rows, count);
        }
        let best = |owners: &[Role]| {
            if self.run.is_none() {
                let extents = vec![KeyRange::EMPTY; self.partitions];
                let bins = RangePartitioning { levels: vec![], extents };
                return Some(Routing { axis: 0, bins, owner: owners[0] });
            }
            let choices =
                owners.iter().flat_map(|&owner| (0..count).map(move |axis| (owner, axis)));
            let choices = choices.filter_map(|(owner, axis)| {
                let (bins, pairs) = RangePartitioning::new(
                    &samples[owner][axis],
                    &samples[owner.other()][axis],
                    &samples.build[axis],
                    self.partitions,
                )?;
                Some((pairs, Routing { axis, bins, owner }))
            });
            choices.min_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, routing)| routing)
        };
        let parts: Vec<(Join, &[Role])> = match (
            join.tracks(Role::Build),
            join.tracks(Role::Probe) || matches!(join.reduction(), Some(Reduction::TopK(_))),
        ) {
            (true, true) => vec![
                (join.clone().half(Role::Probe), &[Role::Probe]),
                (join.clone().half(Role::Build), &[Role::Build]),
            ],
            (true, false) => vec![(join.clone(), &[Role::Build])],
            (false, true) => vec![(join.clone(), &[Role::Probe])],
            (false, false) => vec![(join.clone(), &[Role::Probe, Role::Build])],
        };
        let mut plans: Vec<Plan> = vec![];
        for (join, owners) in parts {
            let Some(routing) = best(owners) else { return Ok(None) };
            let routed = |role: Role| -> Result<Plan> {
                let labelled =
                    RouteExec::new(side(role), Some(routing.clone()), Arc::clone(&inputs[role]));
                let label = labelled.label();
                let rows = shuffled(Arc::new(labelled), vec![label], routing.bins.extents.len())?;
                projected(rows, Some((0..inputs[role].schema().fields().len()).collect()))
            };
            plans
                .push(self.in_tasks(Arc::new(join), [routed(Role::Build)?, routed(Role::Probe)?])?);
        }
        UnionExec::try_new(plans).map(Some)
    }
}

fn shuffled(input: Plan, keys: Vec<PhysicalExprRef>, partitions: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(keys, partitions))?))
}

/// Whether the input is sure to give the same rows each time that it runs.
fn is_repeatable(input: &Plan) -> Result<bool> {
    let varies = |node: &Plan| {
        let mut varies = node.fetch().is_some()
            || node.is::<WindowAggExec>()
            || node.is::<BoundedWindowAggExec>()
            || node.is::<RankExec>()
            || node.is::<GlobalLimitExec>();
        node.apply_expressions(&mut |expr| {
            varies |= is_volatile(expr);
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(varies)
    };
    Ok(!input.exists(varies)?)
}
