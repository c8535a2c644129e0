//! A join as the query wrote it, whichever operator DataFusion first gave it, and its other forms.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, HashJoinExecBuilder, JoinOn, NestedLoopJoinExec, PartitionMode,
    SortMergeJoinExec,
};
use datafusion::physical_plan::projection::ProjectionExec;

use super::Plan;
use super::pin::pin;
use crate::condition::{Access, Condition};
use crate::exec::{BroadcastNestedLoopJoinExec, BroadcastTimeoutExec, Choice, Join};
use crate::hint::JoinHints;
use crate::index::PerRole;

pub(super) struct JoinNode {
    pub left: Plan,
    pub right: Plan,
    pub join_type: JoinType,
    pub keys: JoinOn,
    pub nulls: NullEquality,
    pub filter: Option<JoinFilter>,
    pub projection: Option<Vec<usize>>,
    pub hints: JoinHints,
    pub is_sort_merge: bool,
}

impl JoinNode {
    /// `None` for anything but a join that may be replaced.
    pub fn read(plan: &Plan) -> Option<Self> {
        let mut node = Self::read_with_tag(plan)?;
        if let Some(filter) = &node.filter
            && let Some((hints, rest)) = JoinHints::split_off(filter.expression())
        {
            node.hints = hints;
            node.filter = rest.map(|rest| {
                JoinFilter::new(rest, filter.column_indices().to_vec(), Arc::clone(filter.schema()))
            });
        }
        Some(node)
    }

    /// Leaves the hints in the filter.
    pub fn read_with_tag(plan: &Plan) -> Option<Self> {
        let [left, right] = plan.children()[..] else { return None };
        let cross = Self {
            left: Arc::clone(left),
            right: Arc::clone(right),
            join_type: JoinType::Inner,
            keys: vec![],
            nulls: NullEquality::NullEqualsNothing,
            filter: None,
            projection: None,
            hints: JoinHints::default(),
            is_sort_merge: false,
        };
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            let projection = join.projection().as_deref().map(<[usize]>::to_vec);
            return Some(Self {
                join_type: *join.join_type(),
                filter: join.filter().cloned(),
                projection,
                ..cross
            });
        }
        if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            let is_plain = !join.null_aware
                && join.fetch().is_none()
                && join.dynamic_expressions_produced().is_empty();
            return is_plain.then(|| Self {
                join_type: join.join_type,
                keys: join.on.clone(),
                nulls: join.null_equality,
                filter: join.filter.clone(),
                projection: join.projection.as_deref().map(<[usize]>::to_vec),
                ..cross
            });
        }
        if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>() {
            return Some(Self {
                join_type: join.join_type,
                keys: join.on.clone(),
                nulls: join.null_equality(),
                filter: join.filter.clone(),
                is_sort_merge: true,
                ..cross
            });
        }
        plan.is::<CrossJoinExec>().then_some(cross)
    }

    pub fn input(&self, side: JoinSide) -> &Plan {
        if side == JoinSide::Left { &self.left } else { &self.right }
    }

    pub fn condition(&self) -> Result<Condition> {
        let always = Condition::always(&self.left.schema(), &self.right.schema());
        always.and_keys(&self.keys, self.nulls)?.and_join_filter(self.filter.as_ref())
    }

    pub fn into_broadcast_loop(
        self,
        condition: Condition,
        choice: Choice,
        accesses: Vec<Access>,
    ) -> Result<Plan> {
        let schemas = [self.left.schema(), self.right.schema()];
        let mut join =
            Join::new([&schemas[0], &schemas[1]], self.join_type, condition, choice, accesses);
        if let Some(kept) = &self.projection {
            join = join.project(kept)?;
        }
        let input = |side| Arc::clone(self.input(side));
        let inputs = PerRole { broadcast: input(choice.side), probe: input(choice.side.negate()) };
        Ok(Arc::new(BroadcastNestedLoopJoinExec::new(join, inputs)))
    }

    pub fn into_broadcast_hash(
        mut self,
        build: JoinSide,
        timeout: Option<Duration>,
    ) -> Result<Plan> {
        if let Some(timeout) = timeout {
            let input = if build == JoinSide::Left { &mut self.left } else { &mut self.right };
            *input = Arc::new(BroadcastTimeoutExec { input: Arc::clone(input), timeout });
        }
        self.into_pinned_hash(build, PartitionMode::CollectLeft)
    }

    pub fn into_pinned_hash(self, build: JoinSide, mode: PartitionMode) -> Result<Plan> {
        let join = self.into_hash(mode)?;
        pin(if build == JoinSide::Left { Arc::new(join) } else { join.swap_inputs(mode)? })
    }

    pub fn into_hash(self, mode: PartitionMode) -> Result<HashJoinExec> {
        HashJoinExecBuilder::new(self.left, self.right, self.keys, self.join_type)
            .with_filter(self.filter)
            .with_projection(self.projection)
            .with_null_equality(self.nulls)
            .with_partition_mode(mode)
            .build()
    }

    pub fn into_sort_merge(self) -> Result<Plan> {
        let order = vec![SortOptions::default(); self.keys.len()];
        let join = SortMergeJoinExec::try_new(
            self.left,
            self.right,
            self.keys,
            self.filter,
            self.join_type,
            order,
            self.nulls,
        )?;
        projected(Arc::new(join), self.projection)
    }

    /// For an inner join only.
    pub fn into_filtered_product(self) -> Result<Plan> {
        let condition = self.condition()?;
        let mut plan: Plan = Arc::new(CrossJoinExec::new(self.left, self.right));
        if let Some(filter) = condition.to_filter() {
            plan = Arc::new(FilterExec::try_new(filter, plan)?);
        }
        projected(plan, self.projection)
    }
}

fn projected(plan: Plan, projection: Option<Vec<usize>>) -> Result<Plan> {
    let Some(kept) = projection else { return Ok(plan) };
    let columns = ProjectionExprs::from_indices(&kept, &plan.schema());
    Ok(Arc::new(ProjectionExec::try_new(columns.iter().cloned(), plan)?))
}
