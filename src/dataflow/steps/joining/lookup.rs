//! `lookup`: a left join that can keep one match for each row, and remembers which rows had one.

use datafusion::common::JoinType;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{ExprFunctionExt, lit};

use super::sides::Sides;
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::steps::arguments::sort_keys;
use crate::dataflow::steps::step::{Outputs, Step};
use crate::dataflow::stream::{MATCHED, Stream};

#[derive(Clone, Copy, PartialEq)]
enum Pickup {
    Any,
    First,
    Last,
}

pub(crate) fn lookup(step: &mut Step, mut inputs: Vec<Stream>) -> Checked<Outputs> {
    let pickup = step.arguments.choice(
        "pickup",
        &[("any", Pickup::Any), ("first", Pickup::First), ("last", Pickup::Last)],
    )?;
    let keeps_all = step.arguments.flag("multiple")?.unwrap_or(true);
    let order = step.arguments.take_order();

    inputs[1] = inputs[1].with_hidden(vec![(step.ids.column(step.name(), MATCHED), lit(true))])?;

    // Equal rows of the left must each keep a match, so they are told apart by a number.
    let row = step.ids.column(step.name(), "#row");
    if !keeps_all {
        inputs[0].plan = inputs[0].builder().window([row_number().alias(&row.id)])?.build()?;
    }
    let sides = Sides::new(step, inputs)?;
    let written = step.arguments.condition()?;
    let condition = step.scope(&sides.both).condition(&written)?;
    let mut joined = sides.join(JoinType::Left, condition)?;
    if keeps_all {
        return Ok(vec![joined]);
    }

    let order = match pickup {
        Pickup::Any => vec![],
        _ if order.is_empty() => {
            return fail("pickup 'first' or 'last' needs an order, such as asc(column, true)");
        }
        Pickup::First => sort_keys(&order, &step.scope(&joined))?,
        Pickup::Last => {
            sort_keys(&order, &step.scope(&joined))?.iter().map(|key| key.reverse()).collect()
        }
    };
    let rank = step.ids.column(step.name(), "#rank");
    let mut ranked = row_number().partition_by(vec![row.expr()]);
    if !order.is_empty() {
        ranked = ranked.order_by(order);
    }
    let ranked = ranked.build()?.alias(&rank.id);
    joined.plan = joined.builder().window([ranked])?.filter(rank.expr().eq(lit(1u64)))?.build()?;
    Ok(vec![joined.project(joined.unchanged())?])
}
