//! One view of DataFusion's four join operators, and the way from it to any other operator.
//!
//! ```text
//! HashJoinExec, SortMergeJoinExec,   ──►  JoinNode  ──►  our Join, a hash join, a sort-merge join,
//! NestedLoopJoinExec, CrossJoinExec                      or a filter over a cross join
//! ```
//!
//! Hints arrive as a *tag*, an always-true call in the join's filter, which [`JoinNode::read`]
//! takes out.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr::PhysicalExprRef;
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
use super::pin::{PinnedJoinExec, pin};
use crate::compat::projection_of;
use crate::condition::{AccessPath, Condition, Predicate};
use crate::exec::{BroadcastTimeoutExec, Choice, Join};
use crate::hint::JoinHints;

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
            node.filter = rest.map(|rest| with_expression(filter, rest));
        }
        Some(node)
    }

    /// As [`Self::read`], but leaves the tag with the hints in the filter.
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
                projection: projection_of(join),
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

    /// With both sides hinted, Spark broadcasts the one whose rows the join does not preserve.
    pub fn as_spark_would(&self, sides: Vec<JoinSide>) -> Vec<JoinSide> {
        match self.preserved_side() {
            Some(preserved) if sides.len() > 1 => vec![preserved.negate()],
            _ => sides,
        }
    }

    pub fn preserves(&self, side: JoinSide) -> bool {
        self.join_type == JoinType::Full || self.preserved_side() == Some(side)
    }

    pub fn preserved_side(&self) -> Option<JoinSide> {
        use JoinType::*;
        match self.join_type {
            Left | LeftSemi | LeftAnti | LeftMark => Some(JoinSide::Left),
            Right | RightSemi | RightAnti | RightMark => Some(JoinSide::Right),
            Inner | Full => None,
        }
    }

    /// The type of a key on which DataFusion's sort-merge join loses rows or fails.
    pub fn unmergeable_key(&self) -> Option<DataType> {
        use DataType::*;
        let emits_pairs = self.join_type == JoinType::Inner || self.join_type.is_outer();
        let is_mergeable = |key: &DataType| match key {
            Dictionary(_, values) => emits_pairs && !values.is_floating() && !values.is_nested(),
            // The join sorts -0.0 and 0.0 apart, and then takes them for equal.
            _ if key.is_floating() || key.is_nested() => false,
            Boolean | Decimal128(..) | Timestamp(_, None) | Date32 | Date64 => true,
            _ => emits_pairs || key.is_integer() || key.is_string() || key.is_binary(),
        };
        let types = self.keys.iter().flat_map(|(key, _)| key.data_type(&self.left.schema()));
        types.into_iter().find(|key| !is_mergeable(key))
    }

    /// Our description of this join, with the chosen build side.
    pub fn with_build_side(
        &self,
        choice: Choice,
        condition: Condition,
        access_paths: Vec<AccessPath>,
    ) -> Result<Join> {
        let schemas = [self.left.schema(), self.right.schema()];
        let join =
            Join::new([&schemas[0], &schemas[1]], self.join_type, condition, choice, access_paths);
        self.projection.iter().try_fold(join, |join, kept| join.project(kept))
    }

    /// The filter with its guards made explicit. Another operator batches the pairs differently,
    /// which must not change whether the query fails.
    fn guarded_filter(&self) -> Result<Option<JoinFilter>> {
        let Some(filter) = &self.filter else { return Ok(None) };
        let guarded = Predicate::parse(filter.expression()).to_guarded_expr()?;
        Ok(Some(with_expression(filter, guarded)))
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
        let filter = self.guarded_filter()?;
        HashJoinExecBuilder::new(self.left, self.right, self.keys, self.join_type)
            .with_filter(filter)
            .with_projection(self.projection)
            .with_null_equality(self.nulls)
            .with_partition_mode(mode)
            .build()
    }

    pub fn into_sort_merge(self) -> Result<Plan> {
        let (order, filter) =
            (vec![SortOptions::default(); self.keys.len()], self.guarded_filter()?);
        let join = SortMergeJoinExec::try_new(
            self.left,
            self.right,
            self.keys,
            filter,
            self.join_type,
            order,
            self.nulls,
        )?;
        projected(Arc::new(PinnedJoinExec::new(Arc::new(join))), self.projection)
    }

    /// A filter over a cross join. The join must be an inner one.
    pub fn into_filtered_product(self) -> Result<Plan> {
        let condition = self.condition()?;
        let mut plan: Plan = Arc::new(CrossJoinExec::new(self.left, self.right));
        if !condition.is_always() {
            plan = Arc::new(FilterExec::try_new(condition.predicate().to_guarded_expr()?, plan)?);
        }
        projected(plan, self.projection)
    }
}

fn with_expression(filter: &JoinFilter, expr: PhysicalExprRef) -> JoinFilter {
    JoinFilter::new(expr, filter.column_indices().to_vec(), Arc::clone(filter.schema()))
}

/// Keeps only the columns with these indices, or all if there is no list.
pub(crate) fn projected(plan: Plan, projection: Option<Vec<usize>>) -> Result<Plan> {
    let Some(kept) = projection else { return Ok(plan) };
    let columns = ProjectionExprs::from_indices(&kept, &plan.schema());
    Ok(Arc::new(ProjectionExec::try_new(columns.iter().cloned(), plan)?))
}
