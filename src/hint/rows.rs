//! Gets a row-valued `IN`, which DataFusion's SQL planner refuses, through it as one of a single column.
//!
//! ```text
//! (a, b) IN (q)   ──►   __row(a, b) IN (SELECT __row(c0, c1) FROM (q) AS __rows (c0, c1))
//! ```
//!
//! The analyzer takes the rows apart again.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, Query, SetExpr, TableFactor, VisitorMut};

use super::marker::{ROW, arguments_of};
use super::spellings::tree::{call, template};

#[derive(Default)]
pub(super) struct MarkRows {
    pub has_marked: bool,
}

impl MarkRows {
    fn mark(&mut self, row: &mut ast::Expr, query: &mut Query) -> Result<()> {
        let ast::Expr::Tuple(fields) = row else { return Ok(()) };
        let names = Vec::from_iter((0..fields.len()).map(|nth| format!("c{nth}"))).join(", ");
        let sql = format!("SELECT {ROW}({names}) FROM (SELECT 1) AS __rows ({names})");
        let mut marked = template(&sql)?.parse_query()?;
        if let SetExpr::Select(select) = &mut *marked.body
            && let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation
        {
            std::mem::swap(&mut **subquery, query);
        }
        (*row, *query, self.has_marked) = (call(ROW, std::mem::take(fields))?, *marked, true);
        Ok(())
    }
}

/// Whether the query surely has one column, which may then be a struct that DataFusion compares itself.
fn has_one_column(query: &Query) -> bool {
    let SetExpr::Select(select) = &*query.body else { return false };
    matches!(
        select.projection[..],
        [ast::SelectItem::UnnamedExpr(_) | ast::SelectItem::ExprWithAlias { .. }]
    )
}

impl VisitorMut for MarkRows {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        let (row, query) = match expr {
            ast::Expr::InSubquery { expr, subquery, .. } => (expr, subquery),
            ast::Expr::AnyOp { left, right, .. } | ast::Expr::AllOp { left, right, .. } => {
                let ast::Expr::Subquery(query) = &mut **right else {
                    return ControlFlow::Continue(());
                };
                (left, query)
            }
            _ => return ControlFlow::Continue(()),
        };
        if has_one_column(query) {
            return ControlFlow::Continue(());
        }
        self.mark(row, query).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

/// The fields of a row, if this is the call that marks one.
pub(crate) fn row_fields(expr: &Expr) -> Option<&[Expr]> {
    arguments_of(expr, ROW)
}
