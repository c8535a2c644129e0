//! Fuses a top k or an aggregation into the join below it, so that the join need not emit every
//! pair.
//!
//! ```text
//! FilterExec: rank <= 3                FilterExec: rank <= 3
//!   window by a.id           ──►         RankExec, or nothing if each row is known to be alone
//!     join                                 join, keep=best(3)
//!
//! final aggregate                      FinishTotalsExec, or the final aggregate
//!   partial aggregate        ──►         join, keep=totals
//!     join
//! ```
//!
//! The keys of a window must all come from one side, so that all matches of a row of that side fall
//! into one partition. Each group key must come from one side or the other. Several rows may share
//! a group, so the join only does the first step, and the node above finishes.
//! The exception is a *final* top k, whose window is
//! partitioned by a row number that our own rewrite of a subquery added.
//!
//! Grouped `min`, `max`, `first_value` and `last_value` that one match decides become a top 1.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{AggregateUDF, Operator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, LambdaExpr, Literal, lit,
};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::window::StandardWindowExpr;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowUDFExpr};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::Plan;
use super::above::Above;
use super::decision::Planner;
use super::node::JoinNode;
use crate::condition::{Condition, substituted};
use crate::exec::{
    AggregateCall, Aggregation, BroadcastNestedLoopJoinExec, Downstream, FinishTotalsExec,
    RankExec, Ranking, Reduction, TopK,
};
use crate::hint::Strategy;
use crate::kernels::{Role, is_ordered, value_type};
use crate::planner::logical::ranked::ONLY_TO_CUT;
use crate::tuning::ShortCut;

type NewPlanner<'a, 'b> = &'a dyn Fn(JoinNode, Above, Option<Reduction>) -> Planner<'b>;

pub(super) fn fuse(plan: &Plan, above: &Above, planner: NewPlanner) -> Result<Option<Plan>> {
    if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        return under_rank(plan, filter, above, planner);
    }
    match plan.downcast_ref::<AggregateExec>() {
        Some(partial)
            if *partial.mode() == AggregateMode::Partial && partial.group_expr().is_single() =>
        {
            under_aggregate(plan, partial, planner)
        }
        _ => Ok(None),
    }
}

fn all_columns(plan: &Plan) -> Vec<PhysicalExprRef> {
    let schema = plan.schema();
    let fields = schema.fields().iter().enumerate();
    fields.map(|(at, field)| Arc::new(Column::new(field.name(), at)) as _).collect()
}

fn has_lambda(expr: &PhysicalExprRef) -> bool {
    expr.exists(|part| Ok(part.is::<LambdaExpr>())).unwrap_or(true)
}

/// The first node under any projections, and the columns of `plan` as expressions on that node. It
/// stops at a projection that is volatile or has a lambda.
fn below_projections(mut plan: &Plan) -> Result<(&Plan, Vec<PhysicalExprRef>)> {
    let mut columns = all_columns(plan);
    while let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let own: Vec<PhysicalExprRef> =
            projection.expr().iter().map(|one| Arc::clone(&one.expr)).collect();
        if own.iter().any(|expr| is_volatile(expr) || has_lambda(expr)) {
            break;
        }
        columns = columns.iter().map(|column| substituted(column, &own)).collect::<Result<_>>()?;
        plan = projection.input();
    }
    Ok((plan, columns))
}

fn replaced(plan: &Plan, old: &Plan, new: Plan) -> Result<Plan> {
    let replaced = Arc::clone(plan).transform_down(|node| match Arc::ptr_eq(&node, old) {
        true => Ok(Transformed::new(Arc::clone(&new), true, TreeNodeRecursion::Stop)),
        false => Ok(Transformed::no(node)),
    });
    replaced.data()
}

/// A projection that replaces a window, with `value` in place of the window's one column.
fn with_constant(window: &Plan, input: Plan, value: u64) -> Result<Plan> {
    let schema = window.schema();
    let columns = all_columns(&input)
        .into_iter()
        .chain([lit(value)])
        .zip(schema.fields().iter().map(|field| field.name().clone()));
    Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
}

/// An inner or outer join, under any projections.
struct Joined<'a> {
    plan: &'a Plan,
    node: JoinNode,
    /// The output of the projections, as expressions on the join's columns.
    columns: Vec<PhysicalExprRef>,
}

impl<'a> Joined<'a> {
    fn under(plan: &'a Plan) -> Result<Option<Self>> {
        let (plan, columns) = below_projections(plan)?;
        let gives_pairs = |node: &JoinNode| {
            node.projection.is_none()
                && (node.join_type == JoinType::Inner || node.join_type.is_outer())
        };
        Ok(JoinNode::read(plan).filter(gives_pairs).map(|node| Self { plan, node, columns }))
    }

    fn reads_only(&self, side: JoinSide, expr: &PhysicalExprRef) -> bool {
        let sides = Condition::always(&self.node.left.schema(), &self.node.right.schema());
        sides.scope(side).is_of(Role::Build, expr)
    }

    /// The side that alone supplies the group keys, so that all matches of a row are in one group.
    fn side_of(&self, groups: &[PhysicalExprRef]) -> Option<JoinSide> {
        [JoinSide::Left, JoinSide::Right]
            .into_iter()
            .find(|&side| groups.iter().all(|group| self.reads_only(side, group)))
    }

    /// The order on the join's columns, without the keys that are the same for all matches of a
    /// row.
    fn order(&self, side: JoinSide, written: &[PhysicalSortExpr]) -> Result<Vec<PhysicalSortExpr>> {
        let mut keys = vec![];
        for key in written {
            keys.push(PhysicalSortExpr::new(substituted(&key.expr, &self.columns)?, key.options));
        }
        keys.retain(|key| !self.reads_only(side, &key.expr));
        Ok(keys)
    }

    fn top_k(self, top_k: TopK, above: Above, planner: NewPlanner) -> Result<Option<Plan>> {
        let is_repeatable = |key: &PhysicalSortExpr| {
            !has_lambda(&key.expr) && (top_k.is_final || !is_volatile(&key.expr))
        };
        if self.node.preserves(top_k.of.negate())
            || !top_k.order.iter().all(is_repeatable)
            || !ShortCut::TopK.is_taken()
        {
            return Ok(None);
        }
        let planned =
            planner(self.node, above, Some(Reduction::TopK(top_k.clone()))).decide_top_k(&top_k)?;
        Ok(planned.filter(|plan| {
            plan.downcast_ref::<BroadcastNestedLoopJoinExec>().is_some_and(|join| join.may_reduce())
        }))
    }
}

/// The greatest value of the column `rank` that the filter lets through.
fn last_rank(filter: &PhysicalExprRef, rank: usize) -> Option<usize> {
    let is_rank = |expr: &PhysicalExprRef| {
        let plain = expr
            .downcast_ref::<CastExpr>()
            .filter(|cast| cast.cast_type().is_numeric())
            .map_or(expr, CastExpr::expr);
        plain.downcast_ref::<Column>().is_some_and(|column| column.index() == rank)
    };
    let number = |expr: &PhysicalExprRef| {
        let value = expr.downcast_ref::<Literal>()?.value().cast_to(&DataType::Float64).ok()?;
        f64::try_from(value).ok().filter(|number| !number.is_nan())
    };
    let of_term = |term: &PhysicalExprRef| {
        if let Some(list) =
            term.downcast_ref::<InListExpr>().filter(|list| !list.negated() && is_rank(list.expr()))
        {
            let mut items = list.list().iter();
            return items.try_fold(0, |last, item| Some(last.max(number(item)? as usize)));
        }
        let binary = term.downcast_ref::<BinaryExpr>()?;
        let (operator, limit) = match *binary.op() {
            Operator::Or => {
                return Some(last_rank(binary.left(), rank)?.max(last_rank(binary.right(), rank)?));
            }
            operator if is_rank(binary.left()) => (operator, number(binary.right())?),
            operator => {
                (operator.swap().filter(|_| is_rank(binary.right()))?, number(binary.left())?)
            }
        };
        match operator {
            Operator::Eq | Operator::LtEq => Some(limit as usize),
            Operator::Lt => Some((limit.ceil() - 1.0) as usize),
            _ => None,
        }
    };
    split_conjunction(filter).into_iter().filter_map(of_term).min()
}

fn under_rank(
    plan: &Plan,
    filter: &FilterExec,
    above: &Above,
    planner: NewPlanner,
) -> Result<Option<Plan>> {
    let (window_plan, columns) = below_projections(filter.input())?;
    let Some(window) = window_plan.downcast_ref::<BoundedWindowAggExec>() else { return Ok(None) };
    let ([function], Some(mut joined)) = (window.window_expr(), Joined::under(window.input())?)
    else {
        return Ok(None);
    };
    let called = function
        .as_any()
        .downcast_ref::<StandardWindowExpr>()
        .and_then(|own| own.get_standard_func_expr().as_any().downcast_ref::<WindowUDFExpr>());
    let rankings = [
        (row_number_udwf(), Ranking::RowNumber),
        (rank_udwf(), Ranking::Rank),
        (dense_rank_udwf(), Ranking::DenseRank),
    ];
    let ranking =
        rankings.into_iter().find(|(known, _)| called.is_some_and(|called| called.fun() == known));
    let (cut, rank) =
        (substituted(filter.predicate(), &columns)?, window.input().schema().fields().len());
    let count = last_rank(&cut, rank);
    let keys = function.partition_by().iter().map(|key| substituted(key, &joined.columns));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let (Some((_, ranking)), Some(count), Some(of)) = (ranking, count, joined.side_of(&keys))
    else {
        return Ok(None);
    };

    let numbering = match &keys[..] {
        [key] => key
            .downcast_ref::<Column>()
            .map(Column::name)
            .filter(|name| name.starts_with(ONLY_TO_CUT) && ShortCut::NoWindow.is_taken()),
        _ => None,
    };
    let unnumbered =
        numbering.map(|name| without_numbering(joined.node.input(of), name)).transpose()?.flatten();
    let is_final = unnumbered.is_some();
    if let Some(input) = unnumbered {
        *(if of == JoinSide::Left { &mut joined.node.left } else { &mut joined.node.right }) =
            input;
    }
    let order = joined.order(of, function.order_by())?;
    let top_k = TopK { of, order, count: count.max(1), ranking, is_final };
    let old_join = joined.plan;
    let Some(join) =
        joined.top_k(top_k, if is_final { above.clone() } else { Above::default() }, planner)?
    else {
        return Ok(None);
    };
    let input = replaced(window.input(), old_join, join)?;

    let has_type = |expr: &PhysicalExprRef, suits: fn(&DataType) -> bool| {
        expr.data_type(&input.schema()).is_ok_and(|own| suits(&own))
    };
    // Our hash table takes -0.0 and 0.0 for one key, and DataFusion's window does not.
    let is_plain = |key| has_type(key, |own| is_ordered(own) && !value_type(own).is_floating());
    let has_plain_peers = ranking == Ranking::RowNumber
        || function.order_by().iter().all(|key| has_type(&key.expr, is_ordered));
    let runs_here = input.exists(|node| {
        Ok(node
            .downcast_ref::<BroadcastNestedLoopJoinExec>()
            .is_some_and(|join| join.runs_in_one_process()))
    })?;
    let new_window = if is_final {
        with_constant(window_plan, input, 1)?
    } else if runs_here
        && !keys.is_empty()
        && has_plain_peers
        && function.partition_by().iter().all(is_plain)
        && ShortCut::RankOperator.is_taken()
    {
        Arc::new(RankExec::new(
            input,
            function.partition_by().to_vec(),
            function.order_by().to_vec(),
            ranking,
            window.schema(),
        ))
    } else {
        replace_children_if_necessary(Arc::clone(window_plan), vec![input])?
    };
    let only_cuts = collect_columns(&cut).iter().all(|column| column.index() == rank)
        && split_conjunction(&cut).len() == 1
        && filter.projection().is_none()
        && filter.fetch().is_none();
    let top = if is_final && count > 0 && only_cuts { filter.input() } else { plan };
    replaced(top, window_plan, new_window).map(Some)
}

/// The input without the window that numbers its rows in the column `name`, which a final top k
/// does not need. `None` unless the column numbers the rows of this very input.
fn without_numbering(input: &Plan, name: &str) -> Result<Option<Plan>> {
    let mut plan = input;
    while plan.is::<ProjectionExec>() || plan.is::<FilterExec>() {
        plan = plan.children()[0];
    }
    let is_numbering = |window: &&BoundedWindowAggExec| matches!(window.window_expr(), [only] if only.name() == name);
    let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>().filter(is_numbering) else {
        return Ok(None);
    };
    replaced(input, plan, with_constant(plan, Arc::clone(window.input()), 0)?).map(Some)
}

/// The order whose first match gives every aggregate its value, if there is such an order.
fn deciding_order(
    partial: &AggregateExec,
    joined: &Joined,
    side: JoinSide,
) -> Result<Option<Vec<PhysicalSortExpr>>> {
    let mut orders = vec![];
    for (aggregate, filter) in partial.aggr_expr().iter().zip(partial.filter_expr()) {
        let is = |known: Arc<_>| *known == *aggregate.fun();
        let written: Vec<PhysicalSortExpr> = match &aggregate.expressions()[..] {
            _ if filter.is_some() || aggregate.ignore_nulls() => return Ok(None),
            [value] if is(min_udaf()) || is(max_udaf()) => vec![PhysicalSortExpr::new(
                Arc::clone(value),
                SortOptions::new(is(max_udaf()), false),
            )],
            _ if is(first_value_udaf()) => aggregate.order_bys().to_vec(),
            _ if is(last_value_udaf()) => {
                aggregate.order_bys().iter().map(PhysicalSortExpr::reverse).collect()
            }
            _ => return Ok(None),
        };
        // DataFusion's `min` and `max` of floats or nested values depend on the order of arrival.
        let is_odd = |key: &PhysicalSortExpr| {
            key.expr
                .data_type(&partial.input().schema())
                .is_ok_and(|own| value_type(&own).is_floating() || own.is_nested())
        };
        if aggregate.order_bys().is_empty() && written.iter().any(is_odd) {
            return Ok(None);
        }
        orders.push(joined.order(side, &written)?);
    }
    let order = orders.iter().find(|order| !order.is_empty()).cloned().unwrap_or_default();
    Ok((!orders.is_empty() && orders.iter().all(|own| own.is_empty() || *own == order))
        .then_some(order))
}

/// A copy of an aggregate over an empty input. `None` for any other node.
fn without_rows(plan: &Plan) -> Result<Option<Arc<AggregateExec>>> {
    let empty =
        plan.children().into_iter().map(|input| Arc::new(EmptyExec::new(input.schema())) as _);
    Ok(Arc::downcast(replace_children_if_necessary(Arc::clone(plan), empty.collect())?).ok())
}

fn is_any_of(function: &AggregateFunctionExpr, known: &[Arc<AggregateUDF>]) -> bool {
    known.iter().any(|own| **own == *function.fun())
}

/// Whether each aggregate gives a group of one row the value of its first argument.
fn picks_values(partial: &AggregateExec) -> bool {
    let picks = |function: &Arc<AggregateFunctionExpr>| {
        // DataFusion's grouped `min` and `max` turn an infinity into the largest finite float.
        is_any_of(function, &[first_value_udaf(), last_value_udaf()])
            || is_any_of(function, &[min_udaf(), max_udaf()])
                && is_ordered(function.field().data_type())
                && !function.field().data_type().is_floating()
    };
    *partial.mode() == AggregateMode::Partial
        && partial.group_expr().is_single()
        && partial.aggr_expr().iter().all(picks)
        && partial.filter_expr().iter().all(Option::is_none)
}

/// Replaces the final aggregate above a join that aggregates its pairs, or both aggregates above a
/// join that keeps each row's first match.
pub(super) fn replace_final_aggregate(plan: &Plan) -> Result<Option<Plan>> {
    let is_final = |own: &&AggregateExec| {
        matches!(own.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned)
    };
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>().filter(is_final) else {
        return Ok(None);
    };
    let is_join = |plan: &Plan, suits: fn(&BroadcastNestedLoopJoinExec) -> bool| {
        let join = plan.downcast_ref::<BroadcastNestedLoopJoinExec>();
        join.is_some_and(|join| suits(join) && join.runs_in_one_process())
    };
    let (input, partial) = match aggregate.input().downcast_ref::<AggregateExec>() {
        Some(partial)
            if picks_values(partial)
                && is_join(below_projections(partial.input())?.0, |join| {
                    join.keeps_first_match()
                }) =>
        {
            (partial.input(), without_rows(aggregate.input())?)
        }
        _ if is_join(aggregate.input(), |join| join.aggregates_pairs()) => {
            (aggregate.input(), None)
        }
        _ => return Ok(None),
    };
    let finish = without_rows(plan)?
        .and_then(|bare| FinishTotalsExec::new(Arc::clone(input), partial, bare));
    Ok(finish.filter(|_| ShortCut::FinishOperator.is_taken()).map(|finish| Arc::new(finish) as _))
}

fn under_aggregate(
    plan: &Plan,
    partial: &AggregateExec,
    planner: NewPlanner,
) -> Result<Option<Plan>> {
    let Some(joined) = Joined::under(partial.input())? else { return Ok(None) };
    let Some(bare) = without_rows(plan)? else { return Ok(None) };
    let aggregation = Aggregation { partial: bare, columns: joined.columns.clone() };
    let (groups, aggregates) = (aggregation.groups()?, aggregation.aggregates()?);
    let mut exprs =
        aggregates.iter().flat_map(|one| one.arguments.iter().chain(&one.filter)).chain(&groups);
    let reads_one_side = |group| joined.side_of(std::slice::from_ref(group)).is_some();
    if exprs.any(|expr| is_volatile(expr) || has_lambda(expr))
        || !groups.iter().all(reads_one_side)
        || partial.input().boundedness().is_unbounded()
    {
        return Ok(None);
    }
    let side = joined.side_of(&groups);
    let above = Above {
        downstream: Downstream { is_limited: false, drops_batches: true },
        sorted_by: None,
    };

    if let Some(side) = side.filter(|_| !groups.is_empty())
        && let Some(order) = deciding_order(partial, &joined, side)?
        // Otherwise a top 1 would spare no pairs.
        && (joined.node.filter.is_some()
            || order.iter().any(|key| !joined.reads_only(side.negate(), &key.expr)))
    {
        let top_k =
            TopK { of: side, order, count: 1, ranking: Ranking::RowNumber, is_final: false };
        let (old_join, join) = (joined.plan, joined.top_k(top_k, above, planner)?);
        return join.map(|join| replaced(plan, old_join, join)).transpose();
    }
    // A state is kept for each row of a batch, so it must not grow with the row's matches.
    let has_small_state = |one: &AggregateCall| {
        let is_fixed = |field: &FieldRef| {
            field.data_type().is_primitive() || *field.data_type() == DataType::Boolean
        };
        let is_own = |argument| side.is_some_and(|side| joined.reads_only(side, argument));
        let keeps_one_value = is_any_of(&one.function, &[first_value_udaf(), last_value_udaf()])
            || is_any_of(&one.function, &[min_udaf(), max_udaf()]);
        one.function.state_fields().is_ok_and(|fields| fields.iter().all(is_fixed))
            || keeps_one_value && (groups.is_empty() || one.arguments.iter().all(is_own))
    };
    let can_add = aggregates.iter().all(|one| {
        let is_extreme = is_any_of(&one.function, &[min_udaf(), max_udaf()])
            && is_ordered(one.function.field().data_type());
        is_extreme
            || one.function.groups_accumulator_supported()
                && !one.function.order_sensitivity().hard_requires()
                && has_small_state(one)
    });
    let has_other_hint = joined.node.hints.strongest().is_some_and(|(strategy, _)| {
        !matches!(strategy, Strategy::Broadcast | Strategy::NoBroadcast)
    });
    if !can_add
        || has_other_hint
        || groups.is_empty() && aggregates.is_empty()
        || !ShortCut::Aggregation.is_taken()
    {
        return Ok(None);
    }
    let planned =
        planner(joined.node, above, Some(Reduction::Aggregation(aggregation))).decide()?;
    // With groups from both sides, only an index can do better than DataFusion's aggregate.
    Ok(planned.filter(|plan| {
        let join = plan.downcast_ref::<BroadcastNestedLoopJoinExec>();
        join.is_some_and(|join| join.may_reduce() && (side.is_some() || join.can_merge_matches()))
    }))
}
