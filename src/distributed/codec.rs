//! Our plan nodes as bytes. Hints have become choices in those nodes by then.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinSide, JoinType, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::physical_expr::proto_decode::PhysicalExprDecodeCtx;
use datafusion::physical_expr_common::physical_expr::proto_encode::PhysicalExprEncodeCtx;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{self, PhysicalExprNode, PhysicalPlanNode};
use prost::{Message, Oneof};

use super::merge::{MergeMatchesExec, Merging};
use super::rollback::RollbackGuardExec;
use super::task_join::TaskJoinExec;
use super::{PREFIX, Plan, delegate, delegate_functions};
use crate::condition::{Condition, accesses};
use crate::exec::{BroadcastTimeoutExec, Choice, Join, Reason, Singles};
use crate::planner::PinnedJoinExec;

// A value is sent as its place in one of these lists, so add only to their ends.
const JOIN_TYPES: [JoinType; 10] = {
    use JoinType::*;
    [Inner, Left, Right, Full, LeftSemi, RightSemi, LeftAnti, RightAnti, LeftMark, RightMark]
};
const SIDES: [JoinSide; 2] = [JoinSide::Left, JoinSide::Right];
const REASONS: [Reason; 5] =
    [Reason::Hint, Reason::Setting, Reason::Auto, Reason::DespiteHint, Reason::DespiteSetting];
const SINGLES: [Singles; 3] = [Singles::Unmatched, Singles::Matched, Singles::AllMarked];

fn number_of<T: PartialEq>(list: &[T], value: T) -> u32 {
    list.iter().take_while(|known| **known != value).count() as u32
}

fn numbered<T: Copy>(list: &[T], number: u32) -> Result<T> {
    list.get(number as usize).copied().ok_or_else(|| unreadable("it has an unknown choice"))
}

fn unreadable(cause: impl std::fmt::Display) -> datafusion::common::DataFusionError {
    exec_datafusion_err!(
        "cannot read a broadcast join's plan: {cause}. Use one release on the whole cluster"
    )
}

#[derive(Message)]
struct Envelope {
    #[prost(oneof = "Node", tags = "1, 2, 3, 4, 5")]
    node: Option<Node>,
}

#[derive(Oneof)]
enum Node {
    #[prost(message, boxed, tag = 1)]
    Join(Box<JoinNode>),
    #[prost(message, tag = 2)]
    Merge(MergeNode),
    /// The hash join, over empty inputs.
    #[prost(message, boxed, tag = 3)]
    Pinned(Box<PhysicalPlanNode>),
    #[prost(uint64, tag = 4)]
    TimeoutNanoseconds(u64),
    #[prost(bool, tag = 5)]
    IsRolledBack(bool),
}

#[derive(Message)]
struct JoinNode {
    #[prost(uint32, tag = 1)]
    join_type: u32,
    #[prost(uint32, tag = 2)]
    side: u32,
    #[prost(uint32, tag = 3)]
    reason: u32,
    #[prost(message, optional, tag = 4)]
    condition: Option<PhysicalExprNode>,
    /// The kinds that the planner allowed. The indexes are found again from the condition.
    #[prost(string, repeated, tag = 5)]
    indexes: Vec<String>,
    #[prost(message, optional, tag = 6)]
    projection: Option<Columns>,
    #[prost(uint64, optional, tag = 7)]
    memory_limit: Option<u64>,
}

#[derive(Message)]
struct MergeNode {
    #[prost(message, required, tag = 1)]
    schema: protobuf::Schema,
    #[prost(uint32, tag = 2)]
    keeps: u32,
    #[prost(message, required, tag = 3)]
    marks: Columns,
}

#[derive(Message)]
struct Columns {
    #[prost(uint32, repeated, tag = 1)]
    places: Vec<u32>,
}

impl Columns {
    fn new(places: &[usize]) -> Self {
        Self { places: places.iter().map(|&at| at as u32).collect() }
    }

    fn within(&self, schema: &Schema) -> Result<Vec<usize>> {
        let places: Vec<usize> = self.places.iter().map(|&at| at as usize).collect();
        schema.project(&places).map_err(unreadable)?;
        Ok(places)
    }
}

type Converter<'a> = &'a dyn PhysicalProtoConverterExtension;

/// Adds our nodes to a deployment's codec.
#[derive(Debug)]
pub(super) struct PhysicalCodec {
    pub inner: Arc<dyn PhysicalExtensionCodec>,
}

impl PhysicalCodec {
    fn node_of(&self, plan: &Plan, converter: Converter) -> Result<Option<Node>> {
        Ok(Some(if let Some(task) = plan.downcast_ref::<TaskJoinExec>() {
            let join = &task.operator.join;
            let condition = (!join.condition.is_always()).then(|| {
                converter.physical_expr_to_proto(&join.condition.predicate().to_expr(), self)
            });
            Node::Join(Box::new(JoinNode {
                join_type: number_of(&JOIN_TYPES, join.join_type),
                side: number_of(&SIDES, join.choice.side),
                reason: number_of(&REASONS, join.choice.reason),
                condition: condition.transpose()?,
                indexes: join.accesses.iter().map(|access| access.kind()).collect(),
                projection: join.projection.as_deref().map(Columns::new),
                memory_limit: task.memory_limit.map(|bytes| bytes as u64),
            }))
        } else if let Some(MergeMatchesExec { merging, .. }) = plan.downcast_ref() {
            Node::Merge(MergeNode {
                schema: merging.schema.as_ref().try_into()?,
                keeps: number_of(&SINGLES, merging.keeps),
                marks: Columns::new(&merging.mark_columns),
            })
        } else if let Some(PinnedJoinExec(join)) = plan.downcast_ref() {
            let empty = |input: &Plan| Arc::new(EmptyExec::new(input.schema())) as Plan;
            let inputs = join.children().into_iter().map(empty).collect();
            let bare = replace_children_if_necessary(Arc::clone(join), inputs)?;
            Node::Pinned(Box::new(converter.execution_plan_to_proto(&bare, self)?))
        } else if let Some(BroadcastTimeoutExec { timeout, .. }) = plan.downcast_ref() {
            Node::TimeoutNanoseconds(timeout.as_nanos().try_into().unwrap_or(u64::MAX))
        } else if let Some(RollbackGuardExec { is_rolled_back, .. }) = plan.downcast_ref() {
            Node::IsRolledBack(*is_rolled_back)
        } else {
            return Ok(None);
        }))
    }
}

fn decode_join(
    node: &JoinNode,
    inputs: [Plan; 2],
    context: &PhysicalPlanDecodeContext,
    converter: Converter,
) -> Result<Plan> {
    let choice =
        Choice { side: numbered(&SIDES, node.side)?, reason: numbered(&REASONS, node.reason)? };
    let [left, right] =
        if choice.side == JoinSide::Left { [0, 1] } else { [1, 0] }.map(|at| inputs[at].schema());
    let mut condition = Condition::always(&left, &right);
    if let Some(expr) = &node.condition {
        let both = Schema::new([&left.fields()[..], &right.fields()[..]].concat());
        condition = condition.and(&converter.proto_to_physical_expr(expr, &both, context)?);
    }
    let mut allowed = accesses(&condition, &condition.scope(choice.side))?;
    allowed.retain(|access| node.indexes.contains(&access.kind()));
    allowed.sort_by_cached_key(|access| number_of(&node.indexes, access.kind()));
    let join_type = numbered(&JOIN_TYPES, node.join_type)?;
    let mut join = Join::new([&left, &right], join_type, condition, choice, allowed);
    if let Some(kept) = &node.projection {
        let kept = kept.within(&join.schema)?;
        join = join.project(&kept)?;
    }
    let memory_limit = node.memory_limit.map(|bytes| bytes as usize);
    Ok(Arc::new(TaskJoinExec::new(Arc::new(join), inputs, memory_limit)?))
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
            (Some(Node::Join(node)), [broadcast, probe]) => {
                decode_join(&node, [broadcast, probe].map(Arc::clone), &context, converter)
            }
            (Some(Node::Merge(node)), [input]) => {
                let schema: Schema = (&node.schema).try_into()?;
                let merging = Merging {
                    keeps: numbered(&SINGLES, node.keeps)?,
                    mark_columns: node.marks.within(&schema)?,
                    schema: Arc::new(schema),
                };
                Ok(Arc::new(MergeMatchesExec::new(merging, Arc::clone(input))))
            }
            (Some(Node::Pinned(bare)), [_, _]) => {
                let bare = converter.proto_to_execution_plan(&bare, &context)?;
                Ok(Arc::new(PinnedJoinExec(replace_children_if_necessary(bare, inputs.to_vec())?)))
            }
            (Some(Node::TimeoutNanoseconds(timeout)), [input]) => {
                let (input, timeout) = (Arc::clone(input), Duration::from_nanos(timeout));
                Ok(Arc::new(BroadcastTimeoutExec { input, timeout }))
            }
            (Some(Node::IsRolledBack(is_rolled_back)), [input]) => {
                Ok(Arc::new(RollbackGuardExec { input: Arc::clone(input), is_rolled_back }))
            }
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

    delegate_functions!();
    delegate! {
        fn try_decode_expr(bytes: &[u8], inputs: &[PhysicalExprRef], context: &PhysicalExprDecodeCtx<'_>) -> PhysicalExprRef;
        fn try_encode_expr(expr: &PhysicalExprRef, bytes: &mut Vec<u8>, context: &PhysicalExprEncodeCtx<'_>) -> ();
    }
}
