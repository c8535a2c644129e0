//! Pieces of logical plans, chiefly "the first matches of each row" in plain nodes: the rows are
//! numbered, joined, ranked by a window and cut by a filter. The physical rule makes a top k of that.

use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Case, Expr, ExprFunctionExt, Filter, LogicalPlan, LogicalPlanBuilder, Projection, SortExpr,
    Union, lit,
};

pub(crate) const RANK_PREFIX: &str = "__rank_";

/// A column whose name starts so numbers its rows, and serves only to cut their matches after a few.
pub(crate) const ONLY_TO_CUT: &str = "__cut_row_";
/// Any other column that numbers the rows of a rewritten subquery starts so.
pub(crate) const ROW_NUMBER: &str = "__row_";

/// A column whose name starts so holds the value of a subquery.
pub(crate) const SUBQUERY_VALUE: &str = "__value_";

/// Gives added columns and tables names that no other in the plan has.
#[derive(Default)]
pub(super) struct Names(usize);

impl Names {
    pub fn next(&mut self, prefix: &str) -> String {
        self.0 += 1;
        format!("{prefix}{}", self.0)
    }
}

/// `ORDER BY`, `OFFSET` and `LIMIT`.
pub(super) struct Cut {
    pub order: Vec<SortExpr>,
    pub skip: usize,
    pub fetch: Option<usize>,
}

pub(super) fn named(name: String) -> Expr {
    Expr::Column(Column::from_name(name))
}

/// Returns the plan and its new column.
pub(super) fn numbered(
    plan: LogicalPlan,
    cut: Option<&Cut>,
    names: &mut Names,
) -> Result<(LogicalPlan, Expr)> {
    let name =
        names.next(if cut.is_some_and(|cut| cut.skip == 0) { ONLY_TO_CUT } else { ROW_NUMBER });
    Ok((LogicalPlanBuilder::from(plan).window([row_number().alias(&name)])?.build()?, named(name)))
}

/// Adds each row's place in its partition. Returns the plan and that column.
pub(super) fn ranked(
    rows: LogicalPlanBuilder,
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    names: &mut Names,
) -> Result<(LogicalPlanBuilder, Expr)> {
    let (name, mut rank) = (names.next(RANK_PREFIX), row_number().partition_by(partition));
    if !order.is_empty() {
        rank = rank.order_by(order);
    }
    Ok((rows.window([rank.build()?.alias(&name)])?, named(name)))
}

impl Cut {
    pub fn of_each(
        self,
        partition: Vec<Expr>,
        rows: LogicalPlanBuilder,
        names: &mut Names,
    ) -> Result<LogicalPlanBuilder> {
        let (mut rows, rank) = ranked(rows, partition, self.order, names)?;
        if let Some(fetch) = self.fetch {
            rows = rows.filter(rank.clone().lt_eq(lit(self.skip.saturating_add(fetch) as u64)))?;
        }
        if self.skip > 0 { rows.filter(rank.gt(lit(self.skip as u64))) } else { Ok(rows) }
    }
}

pub(super) fn columns_of(plan: &LogicalPlan) -> impl Iterator<Item = Expr> + use<> {
    plan.schema().columns().into_iter().map(Expr::Column)
}

/// Unlike the plan builder's `project`, this takes the expressions as they are.
pub(super) fn projection(
    exprs: Vec<Expr>,
    rows: impl Into<Arc<LogicalPlan>>,
) -> Result<LogicalPlan> {
    Projection::try_new(exprs, rows.into()).map(LogicalPlan::Projection)
}

pub(super) fn filtered(rows: LogicalPlan, terms: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(terms) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(rows)).map(LogicalPlan::Filter),
        None => Ok(rows),
    }
}

/// Computes `value` only where the guard holds. Some aggregates need their constants as they are.
pub(super) fn guarded(value: Expr, guard: Option<Expr>) -> Expr {
    match guard.filter(|_| value.any_column_refs() && !matches!(value, Expr::Column(_))) {
        Some(guard) => Expr::Case(Case::new(None, vec![(Box::new(guard), Box::new(value))], None)),
        None => value,
    }
}

/// The union of some values of each plan, under the given names.
pub(super) fn union_all(
    parts: Vec<(LogicalPlan, Vec<Expr>)>,
    columns: Vec<Column>,
    names: &mut Names,
) -> Result<LogicalPlan> {
    // A union drops qualifiers, without which two of the given names may be the same.
    let own = Vec::from_iter(columns.iter().map(|_| names.next("__column_")));
    let mut inputs = vec![];
    for (plan, values) in parts {
        let values = values.into_iter().zip(&own).map(|(value, name)| value.alias(name));
        inputs.push(Arc::new(projection(values.collect(), plan)?));
    }
    let union = match inputs.len() {
        1 => inputs.remove(0),
        _ => Arc::new(LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?)),
    };
    let renamed = own
        .into_iter()
        .zip(columns)
        .map(|(name, column)| named(name).alias_qualified(column.relation, column.name));
    projection(renamed.collect(), union)
}
