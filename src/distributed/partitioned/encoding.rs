//! Converts a [`RouteExec`] to and from its protobuf form.
//!
//! The axis is sent as an index, since the receiver finds the same axes in the condition.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion_proto::protobuf::PhysicalExprNode;

use super::route::{RouteExec, Routing, Side};
use crate::condition::Condition;
use crate::distributed::Plan;
use crate::distributed::supports::Registry;
use crate::distributed::wire::{
    LevelNode, ROLES, RouteNode, SIDES, number_of, numbered, unreadable,
};
use crate::partition::{KeyRange, PartitionLevel, RangePartitioning};

pub(in crate::distributed) fn encode_route(
    RouteExec { side, routing, .. }: &RouteExec,
    encode: impl Fn(&PhysicalExprRef) -> Result<PhysicalExprNode>,
) -> Result<RouteNode> {
    let bins = routing.as_ref().map(|routing| routing.bins.clone()).unwrap_or_default();
    let level = |PartitionLevel { too_long, cuts }| LevelNode { too_long, cuts };
    Ok(RouteNode {
        condition: side.condition.to_filter().as_ref().map(encode).transpose()?,
        supports: side.condition.supports.used(),
        left: side.schemas[0].as_ref().try_into()?,
        right: side.schemas[1].as_ref().try_into()?,
        build: number_of(&SIDES, side.build),
        role: number_of(&ROLES, side.role),
        owner: routing.as_ref().map(|routing| number_of(&ROLES, routing.owner)),
        axis: routing.as_ref().map_or(0, |routing| routing.axis as u32),
        levels: bins.levels.into_iter().map(level).collect(),
        extents: bins.extents.iter().flat_map(|extent| [extent.start, extent.end]).collect(),
    })
}

pub(in crate::distributed) fn decode_route(
    node: RouteNode,
    input: Plan,
    supports: &Registry,
    decode: impl Fn(&PhysicalExprNode, &Schema) -> Result<PhysicalExprRef>,
) -> Result<Plan> {
    let (left, right): (Schema, Schema) = ((&node.left).try_into()?, (&node.right).try_into()?);
    let both = Schema::new([&left.fields()[..], &right.fields()[..]].concat());
    let filter =
        decode(node.condition.as_ref().ok_or_else(|| unreadable("it has no condition"))?, &both)?;
    let side = Side {
        condition: Condition::always(&left, &right)
            .and(&filter)
            .with_supports(supports.named(&node.supports)?),
        schemas: [left, right].map(Arc::new),
        build: numbered(&SIDES, node.build)?,
        role: numbered(&ROLES, node.role)?,
    };
    let level = |LevelNode { too_long, cuts }| PartitionLevel { too_long, cuts };
    let extents = node.extents.as_chunks().0.iter().map(|&[start, end]| KeyRange { start, end });
    let levels = node.levels.into_iter().map(level).collect();
    let bins = RangePartitioning { levels, extents: extents.collect() };
    let owner = node.owner.map(|owner| numbered(&ROLES, owner)).transpose()?;
    let routing = owner.map(|owner| Routing { axis: node.axis as usize, bins, owner });
    Ok(Arc::new(RouteExec::new(side, routing, input)))
}
