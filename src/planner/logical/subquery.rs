//! Joins a correlated subquery that ends in a `LIMIT` or an aggregate, which DataFusion cannot.
//!
//! ```text
//! Limit, Sort                                Filter: rank <= k
//!   Filter: b.t <= outer_ref(a.t)     ──►      Window: rank by a's row number
//!     b                                          Join: b.t <= a.t
//! ```

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, Result};
use datafusion::functions_aggregate::first_last::first_value;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr, ExprSchemable, FetchType, LogicalPlan, LogicalPlanBuilder, Operator,
    SkipType, SortExpr, lit, when,
};

use super::ranked::{Cut, Names, named, numbered};

/// A subquery of more steps than this is left to DataFusion.
const MAX_STEPS: usize = 32;

enum SubqueryResult {
    Cut(Cut),
    /// Each aggregate has a name.
    Totals(Vec<(Expr, String)>),
}

/// A subquery whose expressions read `partners` and the outer row.
pub(super) struct Correlated {
    partners: LogicalPlan,
    /// True in each row of `partners`.
    is_partner: Expr,
    conditions: Vec<Expr>,
    reduction: Option<SubqueryResult>,
    /// Whether it gives a row even without partners.
    is_aggregated: bool,
    /// What a result must satisfy.
    pub after: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    !plan.all_out_ref_exprs().is_empty()
}

/// Puts the values in place of the columns of `schema`.
pub(super) fn with_values(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let replaced = expr.clone().transform_up(|part| {
        Ok(match &part {
            Expr::Column(column) => schema
                .maybe_index_of_column(column)
                .map_or(Transformed::no(part), |at| Transformed::yes(values[at].clone())),
            _ => Transformed::no(part),
        })
    });
    replaced.data()
}

impl Correlated {
    /// `None` if DataFusion can run it, or if we cannot.
    pub fn read(
        subquery: &LogicalPlan,
        outer: &DFSchema,
        names: &mut Names,
    ) -> Result<Option<Self>> {
        let (mut steps, mut base) = (vec![], subquery);
        while is_correlated(base) {
            let [input] = base.inputs()[..] else { return Ok(None) };
            let is_foreign = |part: &Expr| match part {
                Expr::OuterReferenceColumn(_, column) => !outer.has_column(column),
                Expr::ScalarSubquery(inner) => !inner.outer_ref_columns.is_empty(),
                _ => matches!(part, Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)),
            };
            if steps.len() == MAX_STEPS
                || base
                    .expressions()
                    .iter()
                    .any(|expr| expr.exists(|part| Ok(is_foreign(part))).unwrap_or(true))
            {
                return Ok(None);
            }
            steps.push(base);
            base = input;
        }
        let (mut own, mut order) = (Self::of_partners(base, names)?, vec![]);
        let mut is_beyond_datafusion = false;
        for &step in steps.iter().rev() {
            let value = |expr: &Expr| {
                let outer = with_values(
                    &expr.clone().unalias_nested().data,
                    step.inputs()[0].schema(),
                    &own.outputs,
                )?
                .transform_up(|part| match part {
                    Expr::OuterReferenceColumn(_, column) => {
                        Ok(Transformed::yes(Expr::Column(column)))
                    }
                    other => Ok(Transformed::no(other)),
                });
                outer.data()
            };
            match (step, &own.reduction) {
                (LogicalPlan::SubqueryAlias(_), _) => {}
                (LogicalPlan::Projection(projection), _)
                    if !projection.expr.iter().any(Expr::is_volatile) =>
                {
                    own.outputs = projection.expr.iter().map(value).collect::<Result<_>>()?;
                }
                (LogicalPlan::Filter(filter), None) => {
                    is_beyond_datafusion |=
                        !split_conjunction(&filter.predicate).into_iter().all(is_plain_key);
                    own.conditions.push(value(&filter.predicate)?);
                }
                (LogicalPlan::Filter(filter), Some(_)) => own.after.push(value(&filter.predicate)?),
                (LogicalPlan::Sort(sort), None) if sort.fetch.is_none() => {
                    order = sort
                        .expr
                        .iter()
                        .map(|key| Ok(key.with_expr(value(&key.expr)?)))
                        .collect::<Result<Vec<SortExpr>>>()?;
                }
                (LogicalPlan::Sort(sort), Some(_)) if sort.fetch.is_none() => {}
                (LogicalPlan::Limit(limit), None) => {
                    let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                        (limit.get_skip_type()?, limit.get_fetch_type()?)
                    else {
                        return Ok(None);
                    };
                    own.conditions.extend((fetch == Some(0)).then(|| lit(false)));
                    let cut = Cut {
                        order: std::mem::take(&mut order),
                        skip,
                        fetch: fetch.map(|fetch| fetch.max(1)),
                    };
                    (own.reduction, is_beyond_datafusion) = (Some(SubqueryResult::Cut(cut)), true);
                }
                (LogicalPlan::Aggregate(aggregate), None) if aggregate.group_expr.is_empty() => {
                    is_beyond_datafusion |= step.contains_outer_reference()
                        || steps.iter().any(|other| {
                            matches!(other, LogicalPlan::Projection(_))
                                && other.contains_outer_reference()
                        });
                    let aggregates =
                        aggregate.aggr_expr.iter().map(value).collect::<Result<_>>()?;
                    own.aggregate(aggregates, aggregate.schema.field(0).data_type(), names);
                }
                _ => return Ok(None),
            }
        }
        Ok((is_beyond_datafusion && own.reduction.is_some()).then_some(own))
    }

    /// The columns get names of their own, since the outer query may read the same table.
    fn of_partners(base: &LogicalPlan, names: &mut Names) -> Result<Self> {
        let (table, marker, mut taken) =
            (names.next("__partners_"), names.next("__is_partner_"), HashSet::new());
        let (mut renamed, mut outputs) = (vec![lit(true).alias(&marker)], vec![]);
        for column in base.schema().columns() {
            let name = if taken.insert(column.name.clone()) {
                column.name.clone()
            } else {
                names.next("__column_")
            };
            outputs.push(Expr::Column(Column::new(Some(table.as_str()), &name)));
            renamed.push(Expr::Column(column).alias(name));
        }
        Ok(Self {
            partners: LogicalPlanBuilder::from(base.clone())
                .project(renamed)?
                .alias(table.as_str())?
                .build()?,
            is_partner: Expr::Column(Column::new(Some(table.as_str()), marker)),
            conditions: vec![],
            reduction: None,
            is_aggregated: false,
            after: vec![],
            outputs,
        })
    }

    fn aggregate(&mut self, mut aggregates: Vec<Expr>, first_type: &DataType, names: &mut Names) {
        self.is_aggregated = true;
        // The least or the greatest value is that of the first partner in its order. That evaluates it twice.
        if let [Expr::AggregateFunction(only)] = &aggregates[..]
            && let ([value], None) = (&only.params.args[..], &only.params.filter)
            && [min_udaf(), max_udaf()].contains(&only.func)
            && !value.is_volatile()
            && value
                .get_type(self.partners.schema())
                .is_ok_and(|own| own == *first_type && !own.is_nested())
        {
            let guard = self.may_fail_without_partner(value).then(|| self.is_partner.clone());
            self.reduction = Some(SubqueryResult::Cut(Cut {
                order: vec![guarded(value.clone(), guard).sort(only.func == min_udaf(), false)],
                skip: 0,
                fetch: Some(1),
            }));
            self.outputs = vec![self.only_if(vec![self.is_partner.clone()], value.clone())];
            return;
        }
        for aggregate in &mut aggregates {
            if let Expr::AggregateFunction(function) = aggregate {
                let filter = function.params.filter.take().map(|filter| *filter);
                // A filter guards the arguments only while the aggregate has no groups.
                let AggregateFunctionParams { args, order_by, .. } = &mut function.params;
                for value in args.iter_mut().chain(order_by.iter_mut().map(|key| &mut key.expr)) {
                    let has_partner =
                        self.may_fail_without_partner(value).then(|| self.is_partner.clone());
                    let passes = filter.clone().filter(|own| !own.is_volatile());
                    *value = guarded(
                        std::mem::take(value),
                        conjunction(has_partner.into_iter().chain(passes)),
                    );
                }
                function.params.filter =
                    conjunction([self.is_partner.clone()].into_iter().chain(filter)).map(Box::new);
            }
        }
        let totals: Vec<_> =
            aggregates.into_iter().map(|aggregate| (aggregate, names.next("__total_"))).collect();
        self.outputs = totals.iter().map(|(_, name)| named(name.clone())).collect();
        self.reduction = Some(SubqueryResult::Totals(totals));
    }

    /// A row without partners is padded with NULLs, which keep most of an expression from failing.
    fn may_fail_without_partner(&self, value: &Expr) -> bool {
        let schema = self.partners.schema();
        let is_never_null = |part: &Expr| {
            let reads_partner = part.column_refs().iter().any(|column| schema.has_column(column));
            let fills_nulls = part.exists(|inner| {
                Ok(matches!(inner, Expr::Case(_))
                    || matches!(inner, Expr::ScalarFunction(call) if call.func.short_circuits()))
            });
            !is_constant(part) && (!reads_partner || fills_nulls.unwrap_or(true))
        };
        let fails = value.exists(|part| {
            Ok(match part {
                Expr::BinaryExpr(BinaryExpr {
                    op: Operator::Divide | Operator::Modulo,
                    right,
                    ..
                }) => is_never_null(right),
                Expr::Cast(cast) => {
                    is_never_null(&cast.expr)
                        && cast.expr.get_type(schema).is_ok_and(|own| own.is_string())
                }
                _ => false,
            })
        });
        fails.unwrap_or(true)
    }

    /// NULL where a test fails. A partner's column is NULL anyway where there is none.
    fn only_if(&self, mut tests: Vec<Expr>, value: Expr) -> Expr {
        if value.try_as_col().is_some_and(|column| self.partners.schema().has_column(column)) {
            tests.retain(|test| *test != self.is_partner);
        }
        conjunction(tests).and_then(|test| when(test, value.clone()).end().ok()).unwrap_or(value)
    }

    pub fn gives_one_row_at_most(&self) -> bool {
        !matches!(&self.reduction, Some(SubqueryResult::Cut(cut)) if cut.fetch != Some(1))
    }

    /// Whether [`Self::joined`] can keep the outer rows that get no result.
    pub fn can_keep_rows(&self) -> bool {
        !matches!(&self.reduction, Some(SubqueryResult::Cut(cut)) if cut.skip > 0)
            && (self.after.is_empty() || self.gives_one_row_at_most())
    }

    /// The outer rows with their results, and the outputs as expressions on those.
    pub fn joined(
        mut self,
        outer: LogicalPlan,
        keeps_rows: bool,
        names: &mut Names,
    ) -> Result<(LogicalPlanBuilder, Vec<Expr>)> {
        let (reduction, schema) = (self.reduction.take(), outer.schema().clone());
        let cut = if let Some(SubqueryResult::Cut(cut)) = &reduction { Some(cut) } else { None };
        let (outer, row) = numbered(outer, cut, names)?;
        let join_type =
            if keeps_rows || self.is_aggregated { JoinType::Left } else { JoinType::Inner };
        let condition = conjunction(self.conditions.drain(..)).unwrap_or(lit(true));
        let mut plan = LogicalPlanBuilder::from(outer).join_on(
            self.partners.clone(),
            join_type,
            [condition],
        )?;
        match reduction {
            Some(SubqueryResult::Cut(cut)) => plan = cut.of_each(row, plan, names)?,
            Some(SubqueryResult::Totals(totals)) => {
                let (mut groups, mut carried) = (vec![row.clone()], HashMap::new());
                let mut aggregates: Vec<Expr> =
                    totals.into_iter().map(|(total, name)| total.alias(name)).collect();
                for (column, field) in schema.columns().into_iter().zip(schema.fields()) {
                    // Grouping would make the two zeros one, and cannot take every nested type.
                    if field.data_type().is_floating() || field.data_type().is_nested() {
                        let name = names.next("__carried_");
                        aggregates.push(
                            first_value(
                                Expr::Column(column.clone()),
                                vec![row.clone().sort(true, false)],
                            )
                            .alias(&name),
                        );
                        carried.insert(name, column);
                    } else {
                        groups.push(Expr::Column(column));
                    }
                }
                plan = plan.aggregate(groups, aggregates)?;
                let restored = plan.schema().columns().into_iter().map(|column| {
                    match carried.remove(&column.name) {
                        Some(own) => Expr::Column(column).alias_qualified(own.relation, own.name),
                        None => Expr::Column(column),
                    }
                });
                plan = plan.project(restored.collect::<Vec<_>>())?;
            }
            None => {}
        }
        if !keeps_rows {
            return Ok((
                conjunction(self.after).into_iter().try_fold(plan, LogicalPlanBuilder::filter)?,
                self.outputs,
            ));
        }
        let tests = [
            Vec::from_iter((!self.is_aggregated).then(|| self.is_partner.clone())),
            self.after.clone(),
        ]
        .concat();
        Ok((
            plan,
            self.outputs.iter().map(|output| self.only_if(tests.clone(), output.clone())).collect(),
        ))
    }
}

/// Whether DataFusion can move this term above an aggregate.
fn is_plain_key(term: &Expr) -> bool {
    let is_column = |expr: &Expr| match expr {
        Expr::Cast(cast) => matches!(*cast.expr, Expr::Column(_)),
        other => matches!(other, Expr::Column(_)),
    };
    match term {
        _ if !term.contains_outer() => true,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            is_column(left) && !right.any_column_refs()
                || is_column(right) && !left.any_column_refs()
        }
        _ => false,
    }
}

fn is_constant(value: &Expr) -> bool {
    !value.any_column_refs() && !value.contains_outer()
}

/// Computes `value` only where the guard holds. Some aggregates need their constants as they are.
fn guarded(value: Expr, guard: Option<Expr>) -> Expr {
    match guard.filter(|_| !is_constant(&value) && !matches!(value, Expr::Column(_))) {
        Some(guard) => Expr::Case(Case::new(None, vec![(Box::new(guard), Box::new(value))], None)),
        None => value,
    }
}
