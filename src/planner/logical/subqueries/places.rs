//! Finds the subqueries in each kind of node, and picks the rows to join them to.
//!
//! A subquery's value becomes a column of the node's input, and is dropped again above the node.

use datafusion::functions_aggregate::grouping::grouping_udaf;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result, ScalarValue, plan_err};
use datafusion::logical_expr::builder::project;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator, lit,
};
use recursive::recursive;

use super::outer::Outer;
use super::scope::{
    any_part, as_references, binds, free_references, has_subquery, is_correlated, is_lateral,
    map_named, map_subquery, needs_join, read_by_subqueries, replace_in_plan, subquery_of,
};
use super::stock;
use crate::planner::logical::ranked::{Names, columns_of, filtered, named, union_all};
use crate::planner::sharing;

pub(super) struct Unnester<'a> {
    pub names: &'a mut Names,
    config: &'a ConfigOptions,
    /// Whether even the subqueries that DataFusion plans rightly are ours.
    pub takes_all: bool,
    /// DataFusion takes a lateral join's references for those of a subquery around it.
    takes_laterals: bool,
    pub has_taken: bool,
}

impl<'a> Unnester<'a> {
    pub fn new(names: &'a mut Names, config: &'a ConfigOptions, takes_all: bool) -> Self {
        Self { names, config, takes_all, takes_laterals: true, has_taken: false }
    }

    /// Uncorrelated subqueries come first, from the inside out, as statements of their own.
    pub fn statement(mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let plan = plan.transform_up_with_subqueries(|node| {
            let node = match node {
                LogicalPlan::Filter(filter) => with_uncorrelated_terms_below(filter)?,
                LogicalPlan::Aggregate(_) => without_grouping_id(node)?,
                LogicalPlan::Window(_) => node.recompute_schema()?,
                other => other,
            };
            let node = map_named(node, |expr| self.within(expr, |plan| !is_correlated(plan)));
            node.map(Transformed::yes)
        });
        self.takes_laterals = self.takes_all;
        let plan = self.rewrite(plan?.data)?;
        Ok(Transformed::new_transformed(plan, self.has_taken))
    }

    /// Rewrites the insides of some subqueries, which themselves stay.
    fn within(&mut self, expr: Expr, is_due: fn(&LogicalPlan) -> bool) -> Result<Expr> {
        let outside = std::mem::replace(&mut self.takes_laterals, true);
        let rewritten = expr.transform_up(|part| {
            map_subquery(part, |plan| if is_due(&plan) { self.rewrite(plan) } else { Ok(plan) })
        });
        self.takes_laterals = outside;
        rewritten.data()
    }

    /// For a plan that is about to be copied.
    pub fn repeatable(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        sharing::repeatable(plan, &self.names.next("__shared_"), self.config)
    }

    #[recursive]
    pub fn rewrite(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if let LogicalPlan::Join(join) = &plan
            && is_lateral(join)
            && (self.takes_laterals || !stock::is_right_lateral(join))
        {
            if !keeps_left_rows_only(join.join_type) {
                return plan_err!(
                    "a {} join cannot have a lateral subquery on its right",
                    join.join_type
                );
            }
            let left = self.rewrite(LogicalPlan::clone(&join.left))?;
            return self.dependent_join(left, &join.right, join.join_type, condition_of(join));
        }
        let plan = plan.map_children(|input| self.rewrite(input).map(Transformed::yes))?.data;
        if !plan.expressions().iter().any(has_subquery) {
            return Ok(plan);
        }
        match plan {
            LogicalPlan::Filter(filter) => {
                self.filter(filter.predicate, Arc::unwrap_or_clone(filter.input))
            }
            LogicalPlan::Join(join) if join.filter.as_ref().is_some_and(|on| self.takes(on)) => {
                self.join(join)
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Aggregate(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(_) => self.node(plan),
            other => Ok(other),
        }
    }

    fn takes(&self, expr: &Expr) -> bool {
        if self.takes_all { has_subquery(expr) } else { needs_join(expr) }
    }

    fn node(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        let (exprs, input) = (node.expressions(), node.inputs()[0].clone());
        let is_right = |expr: &Expr| {
            !self.takes(expr)
                || !self.takes_all
                    && matches!(node, LogicalPlan::Projection(_))
                    && stock::is_right_in_select_list(expr, input.schema())
        };
        if exprs.iter().all(is_right) {
            return map_named(node, |expr| self.within(expr, is_correlated));
        }
        let (columns, mut outer) = (Vec::from_iter(columns_of(&node)), Outer::new(self, input));
        let node = map_named(node, |expr| outer.value(expr, &[], true))?;
        let node = node.map_children(|_| Ok(Transformed::yes(outer.rows.clone())))?.data;
        narrowed(node.recompute_schema()?, columns)
    }

    fn filter(&mut self, predicate: Expr, mut input: LogicalPlan) -> Result<LogicalPlan> {
        let columns = Vec::from_iter(columns_of(&input));
        let (mut ours, mut others) = (vec![], vec![]);
        for term in split_conjunction_owned(predicate) {
            match self.takes(&term)
                && (self.takes_all || !stock::is_right_term(&term, input.schema()))
            {
                true => ours.push(term),
                false => others.push(self.within(term, is_correlated)?),
            }
        }
        for term in &mut ours {
            *term = self.below_join(std::mem::take(term), &mut input, &mut others)?;
        }
        let mut outer = Outer::new(self, filtered(input, others)?);
        ours.into_iter().try_for_each(|term| outer.keep(term))?;
        narrowed(outer.rows, columns)
    }

    /// In `b.t = (SELECT max(…) WHERE … a.t)`, the subquery is joined to `a` alone. Its value is then
    /// a key of the join of `a` and `b`, whose other pairs are never built.
    fn below_join(
        &mut self,
        term: Expr,
        input: &mut LogicalPlan,
        others: &mut Vec<Expr>,
    ) -> Result<Expr> {
        if any_part(&term, |part| matches!(part, Expr::Case(_))) {
            return Ok(term);
        }
        let compared = Vec::from_iter(term.column_refs().into_iter().cloned());
        let equal =
            equal_columns(&[&others[..], &inner_join_terms(input)].concat(), input.schema());
        let within = |schema: &DFSchema, column: &Column| {
            let equals = equal.iter().filter(|(one, _)| one == column).map(|(_, other)| other);
            [column].into_iter().chain(equals).find(|column| binds(schema, column)).cloned()
        };
        let replaced = term.transform_up(|part| {
            let Expr::ScalarSubquery(scalar) = &part else { return Ok(Transformed::no(part)) };
            let read = free_references(&scalar.subquery);
            let covers =
                |side: &DFSchema| read.iter().all(|(_, column)| within(side, column).is_some());
            let (path, side) = smallest_side(input, &covers);
            if read.is_empty() || compared.iter().all(|column| side.schema().has_column(column)) {
                return Ok(Transformed::no(part));
            }
            let schema = side.schema();
            let of_side =
                |column: &Column| as_references(Expr::Column(within(schema, column)?), schema).ok();
            let part = map_subquery(part, |plan| replace_in_plan(plan, &of_side))?.data;
            let own = others.extract_if(.., |other| {
                !other.is_volatile()
                    && !has_subquery(other)
                    && other.column_refs().iter().all(|column| binds(schema, column))
            });
            let mut outer = Outer::new(self, filtered(side.clone(), own.collect())?);
            let value = outer.value(part, &[], true)?;
            *input = with_side(input, &path, outer.rows)?;
            Ok(Transformed::yes(value))
        });
        replaced.data()
    }

    fn join(&mut self, mut join: Join) -> Result<LogicalPlan> {
        let (columns, condition) = (join.schema.columns(), condition_of(&join));
        let Some(on) = join.filter.take() else { return Ok(LogicalPlan::Join(join)) };
        if join.join_type == JoinType::Inner {
            return self.filter(on, LogicalPlan::Join(join));
        }
        let mut sides = [&join.left, &join.right].map(|side| LogicalPlan::clone(side));
        let side_of = |part: &Expr| {
            let read =
                [read_by_subqueries(part), part.column_refs().into_iter().cloned().collect()]
                    .concat();
            [&join.left, &join.right]
                .iter()
                .position(|side| read.iter().all(|own| binds(side.schema(), own)))
        };
        let joined = if any_part(&on, |part| subquery_of(part).is_some() && side_of(part).is_none())
        {
            self.outer_join_of_pairs(sides, join.join_type, condition)?
        } else {
            let on = on.transform_down(|part| {
                let Some(side) = subquery_of(&part).and_then(|_| side_of(&part)) else {
                    return Ok(Transformed::no(part));
                };
                let mut outer = Outer::new(self, sides[side].clone());
                let value = outer.value(part, &[], true)?;
                sides[side] = outer.rows;
                Ok(Transformed::new(value, true, TreeNodeRecursion::Jump))
            });
            let (filter, [left, right]) = (Some(on?.data), sides.map(Arc::new));
            LogicalPlan::Join(Join { left, right, filter, ..join }).recompute_schema()?
        };
        project(joined, columns.into_iter().map(Expr::Column))
    }

    /// Where a subquery in `ON` reads both sides, the other side is a lateral subquery of the preserved one.
    fn outer_join_of_pairs(
        &mut self,
        [left, right]: [LogicalPlan; 2],
        join_type: JoinType,
        on: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        if keeps_left_rows_only(join_type) {
            return self.dependent_join(left, &right, join_type, on);
        } else if join_type != JoinType::Full {
            return self.dependent_join(right, &left, join_type.swap(), on);
        }
        let (left, right) = (self.repeatable(left)?, self.repeatable(right)?);
        let of_left = self.dependent_join(left.clone(), &right, JoinType::Left, on.clone())?;
        let unmatched = self.dependent_join(right.clone(), &left, JoinType::LeftAnti, on)?;
        let padded = columns_of(&left).map(|_| lit(ScalarValue::Null)).chain(columns_of(&right));
        let (names, all) = (of_left.schema().columns(), columns_of(&of_left).collect());
        union_all(vec![(of_left, all), (unmatched, padded.collect())], names, self.names)
    }

    /// Joins each left row with the rows that `right` gives for it.
    fn dependent_join(
        &mut self,
        left: LogicalPlan,
        right: &LogicalPlan,
        join_type: JoinType,
        on: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let on = on.into_iter().map(|term| as_references(term, left.schema()));
        let right = filtered(right.clone(), on.collect::<Result<_>>()?)?;
        Outer::new(self, left).join(&right, join_type)
    }
}

fn keeps_left_rows_only(join_type: JoinType) -> bool {
    matches!(join_type, JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti)
}

fn condition_of(join: &Join) -> Vec<Expr> {
    let keys = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
    keys.chain(join.filter.clone()).filter(|term| *term != lit(true)).collect()
}

fn narrowed(plan: LogicalPlan, columns: Vec<Expr>) -> Result<LogicalPlan> {
    if plan.schema().fields().len() == columns.len() { Ok(plan) } else { project(plan, columns) }
}

/// DataFusion drops this hidden column where `grouping` is called. So the nodes that are put above
/// such an aggregate must not pass it on.
fn without_grouping_id(node: LogicalPlan) -> Result<LogicalPlan> {
    let is_grouping =
        |part: &Expr| matches!(part, Expr::AggregateFunction(call) if call.func == grouping_udaf());
    if !node.expressions().iter().any(|expr| any_part(expr, is_grouping)) {
        return Ok(node);
    }
    let id = named(Aggregate::INTERNAL_GROUPING_ID.into());
    let columns = columns_of(&node).filter(|column| *column != id).collect();
    narrowed(node, columns)
}

/// A subquery that reads nothing from further out can run before its filter's correlated terms.
fn with_uncorrelated_terms_below(filter: Filter) -> Result<LogicalPlan> {
    if !filter.predicate.contains_outer() || !has_subquery(&filter.predicate) {
        return Ok(LogicalPlan::Filter(filter));
    }
    let schema = Arc::clone(filter.input.schema());
    let (above, below): (Vec<Expr>, _) =
        split_conjunction_owned(filter.predicate).into_iter().partition(|term| {
            term.contains_outer() || read_by_subqueries(term).iter().any(|own| !binds(&schema, own))
        });
    let below = filtered(Arc::unwrap_or_clone(filter.input), below)?;
    filtered(below, above)
}

/// The pairs of columns that these terms make interchangeable, both ways round. Equal floats are not.
fn equal_columns(terms: &[Expr], schema: &DFSchema) -> Vec<(Column, Column)> {
    let pair = |term: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = term else {
            return None;
        };
        let own =
            left.get_type(schema).ok().filter(|own| !own.is_floating() && !own.is_nested())?;
        let (one, other) = (left.try_as_col()?.clone(), right.try_as_col()?.clone());
        (right.get_type(schema).ok()? == own).then(|| [(one.clone(), other.clone()), (other, one)])
    };
    terms.iter().filter_map(pair).flatten().collect()
}

/// The conditions of the inner joins at the top of a plan, which all of its rows satisfy.
fn inner_join_terms(plan: &LogicalPlan) -> Vec<Expr> {
    let (mut pending, mut terms) = (vec![plan], vec![]);
    while let Some(plan) = pending.pop() {
        if let LogicalPlan::Join(join) = plan
            && join.join_type == JoinType::Inner
        {
            terms.extend(condition_of(join).into_iter().flat_map(split_conjunction_owned));
            pending.extend(plan.inputs());
        }
    }
    terms
}

/// The lowest input of a tree of joins that `covers`, and the way to it. It is never padded with NULLs.
fn smallest_side<'a>(
    mut plan: &'a LogicalPlan,
    covers: &dyn Fn(&DFSchema) -> bool,
) -> (Vec<usize>, &'a LogicalPlan) {
    let mut path = vec![];
    while let LogicalPlan::Join(join) = plan
        && matches!(join.join_type, JoinType::Inner | JoinType::Left)
        && !is_lateral(join)
        && let Some(side) = plan.inputs().iter().position(|side| covers(side.schema()))
        && (side == 0 || join.join_type == JoinType::Inner)
    {
        path.push(side);
        plan = plan.inputs()[side];
    }
    (path, plan)
}

#[recursive]
fn with_side(plan: &LogicalPlan, path: &[usize], new: LogicalPlan) -> Result<LogicalPlan> {
    let (LogicalPlan::Join(join), [side, rest @ ..]) = (plan, path) else { return Ok(new) };
    let mut join = join.clone();
    let input = if *side == 0 { &mut join.left } else { &mut join.right };
    *input = Arc::new(with_side(input, rest, new)?);
    LogicalPlan::Join(join).recompute_schema()
}
