//! Pushes a join with the *domain*, the distinct outer values, down through a subquery.
//!
//! ```text
//! Aggregate: GROUP BY b.g                    Aggregate: GROUP BY key, b.g
//!   Filter: b.t <= outer_ref(a.t)    ──►       Filter: b.t <= key
//!     b                                          Cross Join
//!                                                  SELECT DISTINCT a.t AS key FROM a
//!                                                  b
//! ```
//!
//! The invariant: the new plan has the old one's columns and the keys, and its rows with some values
//! of the keys are those that the old plan gives for these outer values.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    Column, ExprSchema, JoinConstraint, JoinType, Result, ScalarValue, plan_err,
};
use datafusion::functions::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{count, grouping};
use datafusion::logical_expr::builder::unnest_with_options;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::utils::{conjunction, grouping_set_to_exprlist};
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprSchemable, FetchType, Join, Limit, LogicalPlan,
    LogicalPlanBuilder, SkipType, SortExpr, cast, lit, when,
};
use recursive::recursive;

use super::pull_up::on_matches_only;
use super::scope::{
    Reference, as_references, binds, is_correlated, is_lateral, map_named, replace_in_node,
    replace_in_plan,
};
use crate::planner::logical::ranked::{
    Cut, Names, columns_of, filtered, named, projection, ranked, union_all,
};

pub(super) struct Domain {
    /// A column for each key, and a count.
    rows: LogicalPlan,
    /// Each key as an expression on the outer rows, with its type. The references come first.
    keys: Vec<(Expr, DataType)>,
    /// Each reference, and for a float the number of the key that holds the sign of its zero.
    references: Vec<(Column, Option<usize>)>,
}

pub(super) struct Pushed {
    pub plan: LogicalPlan,
    pub keys: Vec<Column>,
    /// The order of the rows, if a limit above needs it. Each expression is an added column.
    order: Vec<SortExpr>,
}

impl Pushed {
    fn key_exprs(&self) -> Vec<Expr> {
        self.keys.iter().cloned().map(Expr::Column).collect()
    }

    fn added_columns(&self) -> Vec<Expr> {
        self.key_exprs().into_iter().chain(self.order.iter().map(|key| key.expr.clone())).collect()
    }
}

impl Domain {
    pub fn new(outer: LogicalPlan, read: Vec<Reference>, names: &mut Names) -> Result<Self> {
        let mut keys = vec![];
        for (_, column) in &read {
            let own = outer.schema().field_from_column(column)?.data_type().clone();
            keys.push((Expr::Column(column.clone()), own));
        }
        let mut references = vec![];
        for (nth, (_, column)) in read.into_iter().enumerate() {
            // Grouping takes the two zeros for one value, which a subquery could tell apart.
            let (value, own) = keys[nth].clone();
            references.push((column, own.is_floating().then_some(keys.len())));
            if own.is_floating() {
                let zero = when(value.clone().eq(lit(0.0)), cast(value, DataType::Utf8)).end()?;
                keys.push((zero, DataType::Utf8));
            }
        }
        let groups = keys.iter().map(|(key, _)| key.clone().alias(names.next("__key_"))).collect();
        let total = count(lit(1)).alias(names.next("__total_"));
        let rows = Aggregate::try_new(Arc::new(outer), groups, vec![total])?;
        Ok(Self { rows: LogicalPlan::Aggregate(rows), keys, references })
    }

    pub fn outer_keys(&self) -> Vec<Expr> {
        self.keys.iter().map(|(key, _)| key.clone()).collect()
    }

    /// `IS NOT DISTINCT FROM`, spelled with `=`. DataFusion forgets that NULLs match when it reorders
    /// inner joins, and hashes no such key beside an equality.
    pub fn same_keys(&self, ones: Vec<Expr>, others: &[Expr]) -> Vec<Expr> {
        let mut terms = vec![];
        for ((one, other), (_, own)) in ones.into_iter().zip(others).zip(&self.keys) {
            let filled =
                |key: &Expr, filler: &ScalarValue| coalesce(vec![key.clone(), lit(filler.clone())]);
            match ScalarValue::new_default(own)
                .ok()
                .filter(|filler| !filler.is_null() && !own.is_nested())
            {
                Some(filler) => terms.push(filled(&one, &filler).eq(filled(other, &filler))),
                None => terms.push(one.clone().eq(other.clone()).is_not_false()),
            }
            terms.push(one.is_null().eq(other.clone().is_null()));
        }
        terms
    }

    /// The domain with names of its own.
    fn instance(&self, names: &mut Names) -> Result<Pushed> {
        let mut values = Vec::from_iter(columns_of(&self.rows));
        // This hides that the keys are unique. Above a window, DataFusion would take them to
        // determine every column, and drop the other columns of a GROUP BY.
        if let (Some(rows), Some(first)) = (values.pop(), values.first_mut()) {
            *first = when(rows.gt(lit(0_i64)), std::mem::take(first)).end()?;
        }
        let values = values.into_iter().map(|value| value.alias(names.next("__outer_")));
        let plan = LogicalPlanBuilder::from(self.rows.clone()).project(values)?.build()?;
        Ok(Pushed { keys: plan.schema().columns(), plan, order: vec![] })
    }

    /// What stands for a reference, as an outer reference to the keys of `input`.
    fn value_of(&self, reference: &Column, input: &Pushed) -> Option<Expr> {
        let nth = self.references.iter().position(|(own, _)| own == reference)?;
        let keys = input.key_exprs();
        let value = match self.references[nth].1 {
            Some(zero) => coalesce(vec![
                cast(keys[zero].clone(), self.keys[nth].1.clone()),
                keys[nth].clone(),
            ]),
            None => keys[nth].clone(),
        };
        as_references(value, input.plan.schema()).ok()
    }

    /// The node with the keys of `input` in place of its references. Its inputs are the old ones.
    fn bound(&self, node: &LogicalPlan, input: &Pushed) -> Result<LogicalPlan> {
        let node = replace_in_node(node.clone(), &|column| self.value_of(column, input))?;
        map_named(node, |expr| Ok(strip_outer_reference(expr)))
    }

    pub fn push(&self, plan: &LogicalPlan, names: &mut Names) -> Result<Pushed> {
        self.push_in_order(plan, false, names)
    }

    #[recursive]
    fn push_in_order(
        &self,
        plan: &LogicalPlan,
        needs_order: bool,
        names: &mut Names,
    ) -> Result<Pushed> {
        use LogicalPlan as Node;
        let keeps_order = matches!(
            plan,
            Node::Projection(_) | Node::Filter(_) | Node::SubqueryAlias(_) | Node::Subquery(_)
        );
        let gives_order = matches!(plan, Node::Sort(_) | Node::Distinct(Distinct::On(_)));
        if !is_correlated(plan) && !(needs_order && (keeps_order || gives_order)) {
            let domain = self.instance(names)?;
            let plan = LogicalPlanBuilder::from(domain.plan).cross_join(plan.clone())?.build()?;
            return Ok(Pushed { plan, ..domain });
        }
        let input = match (plan, &plan.inputs()[..]) {
            (Node::Join(join), _) => return self.join(join, names),
            (Node::Union(_), _) => return self.union(plan, names),
            (Node::RecursiveQuery(_), _) => {
                return plan_err!("a recursive CTE cannot read the columns of an outer query");
            }
            (Node::Limit(_), [input]) => self.push_in_order(input, true, names)?,
            (_, [input]) => self.push_in_order(input, needs_order && keeps_order, names)?,
            _ => {
                return plan_err!(
                    "a table's own arguments cannot read the columns of an outer query"
                );
            }
        };
        let (keys, rows) = (input.key_exprs(), Arc::new(input.plan.clone()));
        let plan = match self.bound(plan, &input)? {
            Node::Subquery(_) | Node::Repartition(_) => return Ok(input),
            Node::Projection(list) => {
                projection([list.expr, input.added_columns()].concat(), rows)?
            }
            Node::Filter(filter) => filtered(input.plan.clone(), vec![filter.predicate])?,
            Node::SubqueryAlias(alias) => {
                let renamed =
                    |column: &Column| Column::new(Some(alias.alias.clone()), &column.name);
                let order = input.order.iter().filter_map(|key| {
                    Some(key.with_expr(Expr::Column(renamed(key.expr.try_as_col()?))))
                });
                let (keys, order) = (input.keys.iter().map(renamed).collect(), order.collect());
                let plan = LogicalPlanBuilder::from(rows).alias(alias.alias.clone())?.build()?;
                return Ok(Pushed { plan, keys, order });
            }
            Node::Sort(sort) if !needs_order && sort.fetch.is_none() => return Ok(input),
            Node::Sort(sort) => {
                let sorted = in_order(input, &sort.expr, names)?;
                return if sort.fetch.is_some() {
                    cut(sorted, 0, sort.fetch, names)
                } else {
                    Ok(sorted)
                };
            }
            Node::Limit(limit) => return limited(input, &limit, names),
            Node::Aggregate(aggregate) => return self.aggregate(aggregate, input, names),
            window @ Node::Window(_) => {
                let window = map_named(window, |expr| with_partition(expr, &keys))?;
                LogicalPlanBuilder::from(rows).window(window.expressions())?.build()?
            }
            Node::Distinct(Distinct::All(_)) => Node::Distinct(Distinct::All(rows)),
            Node::Distinct(Distinct::On(distinct)) => return first_of_each(input, distinct, names),
            Node::Unnest(unnest) => {
                unnest_with_options(input.plan.clone(), unnest.exec_columns, unnest.options)?
            }
            _ => return plan_err!("a custom plan node cannot be part of a correlated subquery"),
        };
        Ok(Pushed { plan, ..input })
    }

    fn union(&self, union: &LogicalPlan, names: &mut Names) -> Result<Pushed> {
        let mut parts = vec![];
        for input in union.inputs() {
            let pushed = self.push(input, names)?;
            let values = columns_of(input).chain(pushed.key_exprs()).collect();
            parts.push((pushed.plan, values));
        }
        let keys =
            Vec::from_iter(self.keys.iter().map(|_| Column::from_name(names.next("__outer_"))));
        let plan = union_all(parts, [union.schema().columns(), keys.clone()].concat(), names)?;
        Ok(Pushed { plan, keys, order: vec![] })
    }

    /// A preserved side always gets the keys, since its rows come out for every outer value.
    fn join(&self, join: &Join, names: &mut Names) -> Result<Pushed> {
        use JoinType::*;
        let (in_left, in_right) = (is_correlated(&join.left), is_correlated(&join.right));
        let (in_left, in_right) = match join.join_type {
            _ if is_lateral(join) => (true, false),
            Inner => (in_left || !in_right, in_right),
            Left | LeftSemi | LeftAnti | LeftMark => (true, in_right),
            Right | RightSemi | RightAnti | RightMark => (in_left, true),
            Full => (true, true),
        };
        let left = in_left.then(|| self.push(&join.left, names)).transpose()?;
        let right = in_right.then(|| self.push(&join.right, names)).transpose()?;
        let is_right_first = matches!(join.join_type, Right | RightSemi | RightAnti | RightMark);
        let (first, second) =
            if is_right_first || !in_left { (&right, &left) } else { (&left, &right) };
        let Some(first) = first else { return plan_err!("a join in a subquery has no input") };

        let mut terms = second
            .as_ref()
            .map_or(vec![], |other| self.same_keys(first.key_exprs(), &other.key_exprs()));
        let LogicalPlan::Join(mut new) = self.bound(&LogicalPlan::Join(join.clone()), first)?
        else {
            return plan_err!("a join in a subquery has changed its kind");
        };
        terms.extend(new.filter.take());
        (new.filter, new.join_constraint) = (conjunction(terms), JoinConstraint::On);
        if is_lateral(join) {
            let unless_left = |own: &Column| {
                self.value_of(own, first).filter(|_| !binds(join.left.schema(), own))
            };
            new.right = Arc::new(replace_in_plan(LogicalPlan::clone(&join.right), &unless_left)?);
        }
        for (input, pushed) in [(&mut new.left, &left), (&mut new.right, &right)] {
            pushed.iter().for_each(|pushed| *input = Arc::new(pushed.plan.clone()));
        }
        let joined = LogicalPlan::Join(new).recompute_schema()?;
        let mut keys = first.key_exprs();
        if let (Full, Some(second)) = (join.join_type, second) {
            let both = keys.into_iter().zip(second.key_exprs());
            keys = both
                .map(|(one, other)| coalesce(vec![one, other]).alias(names.next("__outer_")))
                .collect();
        }
        with_keys(joined, join.schema.columns().into_iter().map(Expr::Column).collect(), keys)
    }

    fn aggregate(&self, aggregate: Aggregate, input: Pushed, names: &mut Names) -> Result<Pushed> {
        if let [Expr::GroupingSet(_)] = aggregate.group_expr[..] {
            return self.grouping_sets(aggregate, input, names);
        }
        let groups = [input.key_exprs(), aggregate.group_expr.clone()].concat();
        let grouped =
            Aggregate::try_new(Arc::new(input.plan.clone()), groups, aggregate.aggr_expr.clone())?;
        let grouped = Pushed { plan: LogicalPlan::Aggregate(grouped), ..input };
        if !aggregate.group_expr.is_empty() {
            return Ok(grouped);
        }
        // An aggregate without groups gives a row even for the outer values that have no rows.
        let mut outputs = vec![];
        for (call, field) in aggregate.aggr_expr.into_iter().zip(aggregate.schema.fields()) {
            let value = named(field.name().clone());
            outputs.push(match call.unalias_nested().data {
                Expr::AggregateFunction(call) => {
                    match call.func.default_value(field.data_type())? {
                        empty if empty.is_null() => value,
                        empty => coalesce(vec![value, lit(empty)]).alias(field.name()),
                    }
                }
                _ => value,
            });
        }
        let all = self.for_every_value(grouped, names)?;
        with_keys(all.plan.clone(), outputs, all.key_exprs())
    }

    /// Adds a row of NULLs for each outer value that has none.
    fn for_every_value(&self, rows: Pushed, names: &mut Names) -> Result<Pushed> {
        let domain = self.instance(names)?;
        let on = self.same_keys(domain.key_exprs(), &rows.key_exprs());
        let plan = LogicalPlanBuilder::from(domain.plan).join_on(rows.plan, JoinType::Left, on)?;
        Ok(Pushed { plan: plan.build()?, ..domain })
    }

    /// An empty grouping set gives a row for no input, so the input is padded, and the other sets
    /// drop the groups that padding alone has made.
    fn grouping_sets(
        &self,
        aggregate: Aggregate,
        input: Pushed,
        names: &mut Names,
    ) -> Result<Pushed> {
        let (marker, rows) = (names.next("__is_match_"), names.next("__total_"));
        let marked = columns_of(&input.plan).chain([lit(true).alias(&marker)]).collect::<Vec<_>>();
        let plan = LogicalPlanBuilder::from(input.plan).project(marked)?.build()?;
        let padded = self.for_every_value(Pushed { plan, ..input }, names)?;

        let (is_match, mut calls) = (named(marker), vec![]);
        let first_call = aggregate.schema.fields().len() - aggregate.aggr_expr.len();
        for (call, field) in
            aggregate.aggr_expr.iter().zip(&aggregate.schema.fields()[first_call..])
        {
            let own = on_matches_only(call.clone().unalias(), &is_match, padded.plan.schema());
            calls.push(own.alias_if_changed(field.name().clone())?);
        }
        calls.push(count(is_match).alias(&rows));
        let mut is_empty_set = lit(true);
        for member in grouping_set_to_exprlist(&aggregate.group_expr)? {
            let call = grouping(member.clone());
            is_empty_set = is_empty_set.and(named(call.schema_name().to_string()).eq(lit(1)));
            if !calls.contains(&call) {
                calls.push(call);
            }
        }
        let keys = padded.key_exprs();
        let groups = [keys.clone(), aggregate.group_expr].concat();
        let grouped = Aggregate::try_new(Arc::new(padded.plan), groups, calls)?;
        let is_kept = named(rows).gt(lit(0_i64)).or(is_empty_set);
        let kept = filtered(LogicalPlan::Aggregate(grouped), vec![is_kept])?;
        // DataFusion drops this hidden column where `grouping` is called. Nothing reads its value.
        let output = |column: Column| match column.name == Aggregate::INTERNAL_GROUPING_ID {
            true => lit(0_u8).alias(column.name),
            false => Expr::Column(column),
        };
        with_keys(kept, aggregate.schema.columns().into_iter().map(output).collect(), keys)
    }
}

fn with_keys(input: LogicalPlan, outputs: Vec<Expr>, keys: Vec<Expr>) -> Result<Pushed> {
    let first_key = outputs.len();
    let plan = projection([outputs, keys].concat(), input)?;
    Ok(Pushed { keys: plan.schema().columns().split_off(first_key), plan, order: vec![] })
}

fn with_partition(expr: Expr, keys: &[Expr]) -> Result<Expr> {
    let partitioned = expr.transform_down(|part| {
        let Expr::WindowFunction(mut call) = part else { return Ok(Transformed::no(part)) };
        call.params.partition_by.splice(0..0, keys.iter().cloned());
        Ok(Transformed::new(Expr::WindowFunction(call), true, TreeNodeRecursion::Jump))
    });
    partitioned.data()
}

/// Computes the keys of an order as columns, so that they reach the limit above.
fn in_order(input: Pushed, order: &[SortExpr], names: &mut Names) -> Result<Pushed> {
    let (mut columns, mut own) = (Vec::from_iter(columns_of(&input.plan)), vec![]);
    for key in order {
        let name = names.next("__order_key_");
        columns.push(key.expr.clone().unalias().alias(&name));
        own.push(key.with_expr(named(name)));
    }
    Ok(Pushed { plan: projection(columns, input.plan)?, keys: input.keys, order: own })
}

fn cut(input: Pushed, skip: usize, fetch: Option<usize>, names: &mut Names) -> Result<Pushed> {
    let cut = Cut { order: input.order.clone(), skip, fetch };
    let plan = cut.of_each(input.key_exprs(), input.plan.clone().into(), names)?.build()?;
    Ok(Pushed { plan, ..input })
}

fn limited(input: Pushed, limit: &Limit, names: &mut Names) -> Result<Pushed> {
    if let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
        (limit.get_skip_type()?, limit.get_fetch_type()?)
    {
        return cut(input, skip, fetch, names);
    }
    let (plan, rank) =
        ranked(input.plan.clone().into(), input.key_exprs(), input.order.clone(), names)?;
    let number = |expr: Option<&Expr>| {
        expr.map_or(lit(ScalarValue::Int64(None)), |own| cast(own.clone(), DataType::Int64))
    };
    let place = rank.cast_to(&DataType::Int64, plan.schema())?
        - coalesce(vec![number(limit.skip.as_deref()), lit(0_i64)]);
    // As in PostgreSQL, a limit of NULL is none.
    let is_fetched = place.clone().lt_eq(number(limit.fetch.as_deref())).is_not_false();
    Ok(Pushed { plan: filtered(plan.build()?, vec![place.gt(lit(0_i64)), is_fetched])?, ..input })
}

/// `DISTINCT ON`, with the keys among the expressions that it is distinct on.
fn first_of_each(input: Pushed, distinct: DistinctOn, names: &mut Names) -> Result<Pushed> {
    let sorted = in_order(input, distinct.sort_expr.as_deref().unwrap_or_default(), names)?;
    let on = distinct.on_expr.into_iter().map(Expr::unalias);
    let first = Cut { order: sorted.order.clone(), skip: 0, fetch: Some(1) };
    let partition = sorted.key_exprs().into_iter().chain(on).collect();
    let firsts = first.of_each(partition, sorted.plan.clone().into(), names)?.build()?;
    let plan = projection([distinct.select_expr, sorted.added_columns()].concat(), firsts)?;
    Ok(Pushed { plan, ..sorted })
}
