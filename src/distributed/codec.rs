//! Encodes our physical plan nodes for Ballista, and decodes them. The messages are in `wire`.
//!
//! A join is sent as its condition and the planner's choices, so no hint travels. Access paths are
//! sent only by name: the receiver plans them again from the condition, and keeps the named ones in
//! the sender's order. Nodes that are not ours go to the deployment's own codec.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::proto_decode::PhysicalExprDecodeCtx;
use datafusion::physical_expr_common::physical_expr::proto_encode::PhysicalExprEncodeCtx;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use prost::Message;

use super::closures::{decode_closure, encode_closure};
#[cfg(feature = "delta")]
use super::delta::DeltaScanExec;
use super::partitioned::encoding::{decode_route, encode_route};
use super::stage_guard::StageGuardExec;
use super::supports::Registry;
use super::tasks::merge::{MergeMatchesExec, Merging};
use super::tasks::task_join::{InputLayout, TaskJoinExec};
use super::wire::{
    Columns, Envelope, JOIN_TYPES, JoinMessage, MergeNode, Node, PRESERVED_ROWS, RANKINGS, REASONS,
    ROLES, SIDES, TopKNode, number_of, numbered, unreadable,
};
use super::{PREFIX, Plan, delegate, delegate_functions, internal_function};
use crate::condition::{Condition, access_paths};
use crate::exec::{Aggregation, BroadcastTimeoutExec, Choice, Join, Reduction, TopK};
use crate::planner::PinnedJoinExec;

type Converter<'a> = &'a dyn PhysicalProtoConverterExtension;

/// Adds our nodes to a deployment's codec.
#[derive(Clone, Debug)]
pub(super) struct PhysicalCodec {
    pub inner: Arc<dyn PhysicalExtensionCodec>,
    pub supports: Registry,
}

impl PhysicalCodec {
    fn node_of(&self, plan: &Plan, converter: Converter) -> Result<Option<Node>> {
        #[cfg(feature = "delta")]
        if let Some(scan) = plan.downcast_ref::<DeltaScanExec>() {
            return Ok(Some(Node::Delta(scan.encode()?)));
        }
        Ok(Some(
            if let Some(TaskJoinExec { operator, memory_limit, layout, .. }) = plan.downcast_ref() {
                let join = &operator.join;
                let condition = join
                    .condition
                    .to_filter()
                    .map(|expr| converter.physical_expr_to_proto(&expr, self));
                let (top_k, partial, reduction_exprs) = match join.reduction() {
                    Some(Reduction::TopK(top_k)) => {
                        let node = TopKNode {
                            count: top_k.count as u64,
                            ranking: number_of(&RANKINGS, top_k.ranking),
                            is_final: top_k.is_final,
                            descending: top_k
                                .order
                                .iter()
                                .map(|key| key.options.descending)
                                .collect(),
                            nulls_first: top_k
                                .order
                                .iter()
                                .map(|key| key.options.nulls_first)
                                .collect(),
                        };
                        (Some(node), None, top_k.order.iter().map(|key| &key.expr).collect())
                    }
                    Some(Reduction::Aggregation(aggregation)) => {
                        let partial = converter.execution_plan_to_proto(
                            &(Arc::clone(&aggregation.partial) as Plan),
                            self,
                        )?;
                        (None, Some(partial), aggregation.columns.iter().collect())
                    }
                    None => (None, None, vec![]),
                };
                let reduction_exprs = reduction_exprs
                    .into_iter()
                    .map(|expr| converter.physical_expr_to_proto(expr, self));
                Node::Join(Box::new(JoinMessage {
                    top_k,
                    partial,
                    reduction_exprs: reduction_exprs.collect::<Result<_>>()?,
                    join_type: number_of(&JOIN_TYPES, join.join_type),
                    side: number_of(&SIDES, join.choice.side),
                    reason: number_of(&REASONS, join.choice.reason),
                    condition: condition.transpose()?,
                    supports: join.condition.supports.used(),
                    indexes: join
                        .access_paths
                        .iter()
                        .map(|access_path| access_path.name())
                        .collect(),
                    projection: join.projection.as_deref().map(Columns::new),
                    memory_limit: memory_limit.map(|bytes| bytes as u64),
                    is_partitioned: *layout == InputLayout::Partitioned,
                    half: ROLES
                        .iter()
                        .position(|role| {
                            join.join_type == JoinType::Full && !join.tracks(role.other())
                        })
                        .map(|at| at as u32),
                }))
            } else if let Some(route) = plan.downcast_ref() {
                Node::Route(Box::new(encode_route(route, |expr| {
                    converter.physical_expr_to_proto(expr, self)
                })?))
            } else if let Some(MergeMatchesExec { merging, .. }) = plan.downcast_ref() {
                Node::Merge(MergeNode {
                    schema: merging.schema.as_ref().try_into()?,
                    keeps: number_of(&PRESERVED_ROWS, merging.keeps),
                    marks: Columns::new(&merging.mark_columns),
                })
            } else if let Some(PinnedJoinExec { join, .. }) = plan.downcast_ref() {
                let empty = |input: &Plan| Arc::new(EmptyExec::new(input.schema())) as Plan;
                let inputs = join.children().into_iter().map(empty).collect();
                let bare = replace_children_if_necessary(Arc::clone(join), inputs)?;
                Node::Pinned(Box::new(converter.execution_plan_to_proto(&bare, self)?))
            } else if let Some(BroadcastTimeoutExec { timeout, .. }) = plan.downcast_ref() {
                Node::TimeoutNanoseconds(timeout.as_nanos().try_into().unwrap_or(u64::MAX))
            } else if let Some(StageGuardExec { is_rolled_back, .. }) = plan.downcast_ref() {
                Node::IsRolledBack(*is_rolled_back)
            } else {
                return Ok(None);
            },
        ))
    }
}

fn decode_join(
    node: &JoinMessage,
    inputs: [Plan; 2],
    supports: &Registry,
    context: &PhysicalPlanDecodeContext,
    converter: Converter,
) -> Result<Plan> {
    let choice =
        Choice { side: numbered(&SIDES, node.side)?, reason: numbered(&REASONS, node.reason)? };
    let [left, right] =
        if choice.side == JoinSide::Left { [0, 1] } else { [1, 0] }.map(|at| inputs[at].schema());
    let mut condition =
        Condition::always(&left, &right).with_supports(supports.named(&node.supports)?);
    let both = Schema::new([&left.fields()[..], &right.fields()[..]].concat());
    let decoded = |expr| converter.proto_to_physical_expr(expr, &both, context);
    if let Some(expr) = &node.condition {
        condition = condition.and(&decoded(expr)?);
    }
    let reduction_exprs: Vec<PhysicalExprRef> =
        node.reduction_exprs.iter().map(decoded).collect::<Result<_>>()?;
    let reduction = if let Some(top_k) = &node.top_k {
        let options = top_k
            .descending
            .iter()
            .zip(&top_k.nulls_first)
            .map(|(&descending, &first)| SortOptions::new(descending, first));
        Some(Reduction::TopK(TopK {
            of: choice.side.negate(),
            order: reduction_exprs
                .into_iter()
                .zip(options)
                .map(|(expr, options)| PhysicalSortExpr { expr, options })
                .collect(),
            count: (top_k.count as usize).max(1),
            ranking: numbered(&RANKINGS, top_k.ranking)?,
            is_final: top_k.is_final,
        }))
    } else if let Some(partial) = &node.partial {
        let partial = Arc::downcast(converter.proto_to_execution_plan(partial, context)?);
        Some(Reduction::Aggregation(Aggregation {
            partial: partial.map_err(|_| unreadable("it has no aggregate"))?,
            columns: reduction_exprs,
        }))
    } else {
        None
    };
    let scope = condition.scope(choice.side);
    // On a cluster, a join that preserves its build rows has no reduction, hence the `false`.
    let goal = reduction.as_ref().map(|reduction| reduction.goal(&scope, false)).transpose()?;
    let mut allowed = access_paths(&condition, &scope, &goal.unwrap_or_default())?;
    allowed.retain(|access_path| node.indexes.contains(&access_path.name()));
    allowed.sort_by_cached_key(|access_path| number_of(&node.indexes, access_path.name()));
    let join_type = numbered(&JOIN_TYPES, node.join_type)?;
    let mut join = Join::new([&left, &right], join_type, condition, choice, allowed);
    join = reduction.into_iter().try_fold(join, Join::with_reduction)?;
    if let Some(kept) = &node.projection {
        let kept = kept.within(&join.schema)?;
        join = join.project(&kept)?;
    }
    let memory_limit = node.memory_limit.map(|bytes| bytes as usize);
    if let Some(role) = node.half {
        join = join.half(numbered(&ROLES, role)?);
    }
    join.is_partitioned = node.is_partitioned;
    let layout =
        if node.is_partitioned { InputLayout::Partitioned } else { InputLayout::Broadcast };
    Ok(Arc::new(TaskJoinExec::new(Arc::new(join), inputs, layout, memory_limit)?))
}

impl PhysicalExtensionCodec for PhysicalCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        task: &TaskContext,
        converter: Converter,
    ) -> Result<Plan> {
        let Some(bytes) = bytes.strip_prefix(PREFIX) else {
            return self.inner.try_decode(bytes, inputs, task, converter);
        };
        let context = PhysicalPlanDecodeContext::new(task, self);
        match (Envelope::decode(bytes).map_err(unreadable)?.node, inputs) {
            (Some(Node::Join(node)), [build, probe]) => decode_join(
                &node,
                [build, probe].map(Arc::clone),
                &self.supports,
                &context,
                converter,
            ),
            (Some(Node::Route(node)), [input]) => {
                decode_route(*node, Arc::clone(input), &self.supports, |expr, schema| {
                    converter.proto_to_physical_expr(expr, schema, &context)
                })
            }
            (Some(Node::Merge(node)), [input]) => {
                let schema: Schema = (&node.schema).try_into()?;
                let merging = Merging {
                    keeps: numbered(&PRESERVED_ROWS, node.keeps)?,
                    mark_columns: node.marks.within(&schema)?,
                    schema: Arc::new(schema),
                };
                Ok(Arc::new(MergeMatchesExec::new(merging, Arc::clone(input))))
            }
            (Some(Node::Pinned(bare)), [_, _]) => {
                let bare = converter.proto_to_execution_plan(&bare, &context)?;
                Ok(Arc::new(PinnedJoinExec::new(replace_children_if_necessary(
                    bare,
                    inputs.to_vec(),
                )?)))
            }
            (Some(Node::TimeoutNanoseconds(timeout)), [input]) => {
                let (input, timeout) = (Arc::clone(input), Duration::from_nanos(timeout));
                Ok(Arc::new(BroadcastTimeoutExec { input, timeout }))
            }
            (Some(Node::IsRolledBack(is_rolled_back)), [input]) => {
                Ok(Arc::new(StageGuardExec { input: Arc::clone(input), is_rolled_back }))
            }
            #[cfg(feature = "delta")]
            (Some(Node::Delta(node)), [scan]) => Ok(Arc::new(DeltaScanExec::decode(&node, scan)?)),
            _ => Err(unreadable("it has an unknown node")),
        }
    }

    fn try_encode(&self, plan: Plan, bytes: &mut Vec<u8>, converter: Converter) -> Result<()> {
        let Some(node) = self.node_of(&plan, converter)? else {
            return self.inner.try_encode(plan, bytes, converter);
        };
        bytes.extend(PREFIX);
        bytes.extend(Envelope { node: Some(node) }.encode_to_vec());
        Ok(())
    }

    /// A support's function is marked with the support's name, so that a server never takes it for
    /// another function of the same name, or the other way round.
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        if let Some(closure) = encode_closure(function, self)? {
            bytes.extend(closure);
            return Ok(());
        }
        match self.supports.owner_of(function) {
            Some(owner) => bytes.extend([PREFIX, owner.as_bytes()].concat()),
            None => self.inner.try_encode_udf(function, bytes)?,
        }
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        if let Some(function) = decode_closure(name, bytes, self)? {
            return Ok(Arc::new(function));
        }
        let Some(owner) = bytes.strip_prefix(PREFIX).map(String::from_utf8_lossy) else {
            return internal_function(name)
                .map_or_else(|| self.inner.try_decode_udf(name, bytes), Ok);
        };
        self.supports.function(owner.into(), name)
    }

    delegate_functions!();
    delegate! {
        fn try_decode_expr(bytes: &[u8], inputs: &[PhysicalExprRef], context: &PhysicalExprDecodeCtx<'_>) -> PhysicalExprRef;
        fn try_encode_expr(expr: &PhysicalExprRef, bytes: &mut Vec<u8>, context: &PhysicalExprEncodeCtx<'_>) -> ();
    }
}
