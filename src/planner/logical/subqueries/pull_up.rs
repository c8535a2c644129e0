//! Pulls the top of a subquery up above its join with the outer rows, so that nothing is joined back.
//!
//! ```text
//! Limit, Sort                                Filter: rank <= k
//!   Filter: b.t <= outer_ref(a.t)     ──►      Window: rank by a's row number
//!     b                                          Join: b.t <= a.t
//! ```
//!
//! Filters become the join's condition, and select lists become expressions on its pairs. One limit,
//! or one aggregate without groups, is applied to the matches of each numbered outer row.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, DFSchemaRef, JoinType, Result};
use datafusion::functions_aggregate::first_last::{first_value, first_value_udaf};
use datafusion::functions_aggregate::grouping::grouping_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprSchemable, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr,
    lit, when,
};

use super::scope::{is_correlated, needs_join};
use crate::planner::logical::join_order::may_fail;
use crate::planner::logical::ranked::{Cut, Names, filtered, guarded, named, numbered};
use crate::planner::trees::replace_nodes;

/// Each select list is written into the expressions above it, so a long chain could make them huge.
const MAX_STEPS: usize = 16;

/// The nodes that can be pulled up, from the top, and the plan below them.
pub(super) struct Chain<'a> {
    steps: Vec<&'a LogicalPlan>,
    pub base: &'a LogicalPlan,
}

impl<'a> Chain<'a> {
    pub fn of(plan: &'a LogicalPlan, may_reduce: bool) -> Self {
        let (mut steps, mut base, mut is_reduced) = (vec![], plan, false);
        while steps.len() < MAX_STEPS && is_correlated(base) {
            let exprs = base.expressions();
            let reduces = match base {
                _ if exprs.iter().any(needs_join) => break,
                LogicalPlan::Subquery(_) | LogicalPlan::SubqueryAlias(_) => false,
                LogicalPlan::Projection(_) if !exprs.iter().any(Expr::is_volatile) => false,
                LogicalPlan::Filter(_) => false,
                LogicalPlan::Sort(sort) if sort.fetch.is_none() => false,
                LogicalPlan::Limit(limit) if bounds_of(limit).is_some() => true,
                LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => true,
                _ => break,
            };
            // A filter above a reduction is evaluated once for each output.
            let is_repeatable = || {
                steps
                    .iter()
                    .all(|step: &&LogicalPlan| !step.expressions().iter().any(Expr::is_volatile))
            };
            if reduces && (is_reduced || !may_reduce || !is_repeatable()) {
                break;
            }
            is_reduced |= reduces;
            steps.push(base);
            base = base.inputs()[0];
        }
        // Where the result is joined back anyway, reducing before that join is less work.
        if is_reduced && is_correlated(base) { Self::of(plan, false) } else { Self { steps, base } }
    }
}

/// The rows to skip and to fetch, if both are literals.
pub(super) fn bounds_of(limit: &Limit) -> Option<(usize, Option<usize>)> {
    match (limit.get_skip_type(), limit.get_fetch_type()) {
        (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(fetch))) => Some((skip, fetch)),
        _ => None,
    }
}

pub(super) enum PerOuterRow {
    Cut(Cut),
    /// Each aggregate has a name.
    Aggregates(Vec<(Expr, String)>),
}

/// A subquery whose expressions read `inner` and the outer row.
pub(super) struct Correlated {
    pub inner: LogicalPlan,
    /// The columns of `inner` under the names that they had, after a marker that is always true.
    pub original: DFSchemaRef,
    /// The schema of the pairs.
    pub pairs: DFSchema,
    pub conditions: Vec<Expr>,
    pub reduction: Option<PerOuterRow>,
    /// Whether it gives a row even without matches.
    pub is_aggregated: bool,
    /// What a reduced row must satisfy.
    pub after: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

/// Puts the values in place of the columns of `schema`, and the outer row's in place of references.
fn with_values(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let value_of = |column: &Column| Some(values[schema.maybe_index_of_column(column)?].clone());
    let plain = expr.clone().unalias_nested().data;
    replace_nodes(plain, |part| Ok(part.try_as_col().and_then(value_of))).map(strip_outer_reference)
}

impl Correlated {
    /// The columns get names of their own, since the outer query may read the same table.
    pub fn new(inner: LogicalPlan, outer: &DFSchema, names: &mut Names) -> Result<Self> {
        let mut taken: HashSet<String> =
            outer.fields().iter().map(|own| own.name().clone()).collect();
        let (original, mut renamed) =
            (Arc::clone(inner.schema()), vec![lit(true).alias(names.next("__is_match_"))]);
        for column in original.columns() {
            let is_free = taken.insert(column.name.clone());
            let name = if is_free {
                column.name.clone()
            } else {
                names.next(&format!("{}:", column.name))
            };
            renamed.push(Expr::Column(column).alias(name));
        }
        let inner = LogicalPlanBuilder::from(inner)
            .project(renamed)?
            .alias(names.next("__subquery_"))?
            .build()?;
        let pairs = outer.join(inner.schema())?;
        let (conditions, after, outputs) = Default::default();
        Ok(Self {
            inner,
            original,
            pairs,
            conditions,
            reduction: None,
            is_aggregated: false,
            after,
            outputs,
        })
    }

    pub fn renamed(&self, column: &Column) -> Result<Expr> {
        Ok(self.inner.schema().qualified_field(1 + self.original.index_of_column(column)?).into())
    }

    /// NULL where a left join has found no match.
    fn is_match(&self) -> Expr {
        self.inner.schema().qualified_field(0).into()
    }

    pub fn pull_up(&mut self, chain: &Chain, names: &mut Names) -> Result<()> {
        let columns = chain.base.schema().columns();
        self.outputs = columns.iter().map(|column| self.renamed(column)).collect::<Result<_>>()?;
        let mut order = vec![];
        for &step in chain.steps.iter().rev() {
            let value = |expr: &Expr| with_values(expr, step.inputs()[0].schema(), &self.outputs);
            let values = |exprs: &[Expr]| exprs.iter().map(value).collect::<Result<Vec<_>>>();
            match step {
                LogicalPlan::Projection(list) => self.outputs = values(&list.expr)?,
                LogicalPlan::Filter(filter) => {
                    let terms = split_conjunction_owned(value(&filter.predicate)?);
                    if self.reduction.is_some() { &mut self.after } else { &mut self.conditions }
                        .extend(terms);
                }
                LogicalPlan::Sort(sort) => {
                    let keys = sort.expr.iter().map(|key| Ok(key.with_expr(value(&key.expr)?)));
                    order = keys.collect::<Result<_>>()?;
                }
                LogicalPlan::Limit(limit) => {
                    let (skip, fetch) = bounds_of(limit).unwrap_or_default();
                    self.conditions.extend((fetch == Some(0)).then(|| lit(false)));
                    let (order, fetch) = (std::mem::take(&mut order), fetch.map(|own| own.max(1)));
                    self.reduction = Some(PerOuterRow::Cut(Cut { order, skip, fetch }));
                }
                LogicalPlan::Aggregate(aggregate) => {
                    let calls = values(&aggregate.aggr_expr)?;
                    self.aggregate(calls, aggregate.schema.field(0).data_type(), names);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn aggregate(&mut self, calls: Vec<Expr>, first_type: &DataType, names: &mut Names) {
        self.is_aggregated = true;
        // The least or the greatest value is that of the first match in its order, which is a top 1.
        if let [Expr::AggregateFunction(only)] = &calls[..]
            && let ([value], None) = (&only.params.args[..], &only.params.filter)
            && [min_udaf(), max_udaf()].contains(&only.func)
            && !value.is_volatile()
            && value
                .get_type(self.inner.schema())
                .is_ok_and(|own| own == *first_type && !own.is_nested())
        {
            return self.pick_first(value, &[value.clone().sort(only.func == min_udaf(), false)]);
        }
        if let [Expr::AggregateFunction(only)] = &calls[..]
            && let AggregateFunctionParams { args, filter: None, order_by, .. } = &only.params
            && only.params.null_treatment.is_none()
            && only.func == first_value_udaf()
            && !order_by.is_empty()
            && !calls[0].is_volatile()
        {
            return self.pick_first(&args[0], order_by);
        }
        let calls =
            calls.into_iter().map(|call| on_matches_only(call, &self.is_match(), &self.pairs));
        let calls = Vec::from_iter(calls.map(|call| (call, names.next("__total_"))));
        self.outputs = calls.iter().map(|(_, name)| named(name.clone())).collect();
        self.reduction = Some(PerOuterRow::Aggregates(calls));
    }

    /// Makes the output the value of each outer row's first match in this order.
    fn pick_first(&mut self, value: &Expr, order: &[SortExpr]) {
        let guard = |key: &Expr| may_fail(key, &self.pairs).then(|| self.is_match());
        let key = |key: &SortExpr| key.with_expr(guarded(key.expr.clone(), guard(&key.expr)));
        let order = order.iter().map(key).collect();
        self.reduction = Some(PerOuterRow::Cut(Cut { order, skip: 0, fetch: Some(1) }));
        self.outputs = vec![self.only_if(vec![self.is_match()], value.clone())];
    }

    /// NULL where a test fails. An inner column is NULL anyway where there is no match.
    fn only_if(&self, mut tests: Vec<Expr>, value: Expr) -> Expr {
        if value.try_as_col().is_some_and(|column| self.inner.schema().has_column(column)) {
            tests.retain(|test| *test != self.is_match());
        }
        conjunction(tests).and_then(|test| when(test, value.clone()).end().ok()).unwrap_or(value)
    }

    /// Whether [`Self::joined`] can keep the outer rows that get no result.
    pub fn can_keep_rows(&self) -> bool {
        match &self.reduction {
            Some(PerOuterRow::Cut(cut)) => {
                cut.skip == 0 && (self.after.is_empty() || cut.fetch == Some(1))
            }
            _ => true,
        }
    }

    /// A semi, an anti or a mark join, with further terms. The subquery has no reduction.
    pub fn matched(
        &self,
        outer: LogicalPlan,
        join_type: JoinType,
        terms: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let reads = |term: &Expr, side: &LogicalPlan| {
            term.column_refs().iter().any(|own| side.schema().has_column(own))
        };
        let (mut inner, mut terms) =
            (self.inner.clone(), [self.conditions.clone(), terms].concat());
        // If no term compares the sides, one inner row decides for all outer rows.
        if !terms
            .iter()
            .any(|term| term.is_volatile() || reads(term, &outer) && reads(term, &inner))
        {
            let own = terms.extract_if(.., |term| reads(term, &self.inner)).collect();
            inner = LogicalPlanBuilder::from(filtered(inner, own)?).limit(0, Some(1))?.build()?;
        }
        let condition = conjunction(terms).unwrap_or(lit(true));
        LogicalPlanBuilder::from(outer).join_on(inner, join_type, [condition])?.build()
    }

    /// The outer rows with their results, and the outputs as expressions on those.
    pub fn joined(
        mut self,
        mut outer: LogicalPlan,
        keeps_rows: bool,
        names: &mut Names,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let (reduction, schema, mut row) =
            (self.reduction.take(), Arc::clone(outer.schema()), lit(0));
        if let Some(reduction) = &reduction {
            let cut = if let PerOuterRow::Cut(cut) = reduction { Some(cut) } else { None };
            (outer, row) = numbered(outer, cut, names)?;
        }
        let join_type =
            if keeps_rows || self.is_aggregated { JoinType::Left } else { JoinType::Inner };
        let condition = conjunction(self.conditions.drain(..)).unwrap_or(lit(true));
        let pairs =
            LogicalPlanBuilder::from(outer).join_on(self.inner.clone(), join_type, [condition])?;
        let plan = match reduction {
            Some(PerOuterRow::Cut(cut)) => cut.of_each(vec![row], pairs, names)?,
            Some(PerOuterRow::Aggregates(calls)) => {
                by_outer_row(pairs, &schema, row, calls, names)?
            }
            None => pairs,
        };
        if !keeps_rows {
            return Ok((filtered(plan.build()?, self.after)?, self.outputs));
        }
        let tests =
            [Vec::from_iter((!self.is_aggregated).then(|| self.is_match())), self.after.clone()]
                .concat();
        let outputs = self.outputs.iter().map(|output| self.only_if(tests.clone(), output.clone()));
        Ok((plan.build()?, outputs.collect()))
    }
}

/// Keeps an aggregate from seeing, or failing on, the row of NULLs that a left join adds.
pub(super) fn on_matches_only(mut call: Expr, is_match: &Expr, schema: &DFSchema) -> Expr {
    if let Expr::AggregateFunction(function) = &mut call
        && function.func != grouping_udaf()
    {
        let filter = function.params.filter.take().map(|filter| *filter);
        let filter = filter
            .map(|own| guarded(own.clone(), may_fail(&own, schema).then(|| is_match.clone())));
        // A filter guards the arguments only while the aggregate has no groups.
        let AggregateFunctionParams { args, order_by, .. } = &mut function.params;
        for value in args.iter_mut().chain(order_by.iter_mut().map(|key| &mut key.expr)) {
            let passes = filter.clone().filter(|own| !own.is_volatile());
            let guard = conjunction([is_match.clone()].into_iter().chain(passes));
            *value = guarded(value.clone(), guard.filter(|_| may_fail(value, schema)));
        }
        function.params.filter =
            conjunction([is_match.clone()].into_iter().chain(filter)).map(Box::new);
    }
    call
}

/// Aggregates the pairs of each outer row, and keeps that row's columns.
fn by_outer_row(
    pairs: LogicalPlanBuilder,
    outer: &DFSchema,
    row: Expr,
    calls: Vec<(Expr, String)>,
    names: &mut Names,
) -> Result<LogicalPlanBuilder> {
    let (mut groups, mut carried) = (vec![row.clone()], HashMap::new());
    let mut calls = Vec::from_iter(calls.into_iter().map(|(call, name)| call.alias(name)));
    for (at, (column, field)) in outer.columns().into_iter().zip(outer.fields()).enumerate() {
        // Grouping would make the two zeros one, and cannot take every nested type. And DataFusion
        // drops the row number beside a column that it takes for unique, even one with NULLs.
        let is_key =
            outer.functional_dependencies().iter().any(|own| own.source_indices.contains(&at));
        if is_key || field.data_type().is_floating() || field.data_type().is_nested() {
            let (name, order) = (names.next("__carried_"), vec![row.clone().sort(true, false)]);
            calls.push(first_value(Expr::Column(column.clone()), order).alias(&name));
            carried.insert(name, column);
        } else {
            groups.push(Expr::Column(column));
        }
    }
    let grouped = pairs.aggregate(groups, calls)?;
    let restored =
        grouped.schema().columns().into_iter().map(|column| match carried.remove(&column.name) {
            Some(own) => Expr::Column(column).alias_qualified(own.relation, own.name),
            None => Expr::Column(column),
        });
    grouped.project(restored.collect::<Vec<_>>())
}
