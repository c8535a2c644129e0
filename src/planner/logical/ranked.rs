//! "The first partners of each row" in plain nodes: the rows are numbered, joined, ranked and cut.

use datafusion::common::{Column, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, SortExpr, lit,
};

/// A column whose name starts so numbers its rows, and serves only to cut their partners after a few.
pub(crate) const ONLY_TO_CUT: &str = "__cut_row_";
/// Any other column that numbers the rows of a rewritten subquery starts so.
pub(crate) const ROW_NUMBER: &str = "__row_";

/// Gives added columns and tables names that no other in the plan has.
#[derive(Default)]
pub(super) struct Names(usize);

impl Names {
    pub fn next(&mut self, prefix: &str) -> String {
        self.0 += 1;
        format!("{prefix}{}", self.0)
    }
}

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

impl Cut {
    pub fn of_each(
        self,
        row: Expr,
        joined: LogicalPlanBuilder,
        names: &mut Names,
    ) -> Result<LogicalPlanBuilder> {
        let (name, mut rank) = (names.next("__rank_"), row_number().partition_by(vec![row]));
        if !self.order.is_empty() {
            rank = rank.order_by(self.order);
        }
        let mut ranked = joined.window([rank.build()?.alias(&name)])?;
        if let Some(fetch) = self.fetch {
            ranked = ranked
                .filter(named(name.clone()).lt_eq(lit(self.skip.saturating_add(fetch) as u64)))?;
        }
        if self.skip > 0 {
            ranked.filter(named(name).gt(lit(self.skip as u64)))
        } else {
            Ok(ranked)
        }
    }
}
