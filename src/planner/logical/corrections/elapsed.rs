//! Keeps a condition indexed that adds one side's interval to the other side's time in a zone.
//!
//! An index reads only the plain sum, which is right for the rows whose interval is elapsed time:
//!
//! ```text
//! a.t < __calendar_sum(b.t, a.span)
//! CASE WHEN __has_days(a.span) THEN a.t < __calendar_sum(b.t, a.span) ELSE a.t < b.t + a.span END
//! ```

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, when};

use crate::functions::calendar::{has_days, summands};
use crate::functions::intervals::may_span_sides;

fn spans_sides(expr: &Expr) -> bool {
    summands(expr).is_some_and(|(time, length)| is_column(length) && may_span_sides(time, length))
}

/// The interval is tested ahead of any guard, so it must be one that cannot fail.
fn is_column(interval: &Expr) -> bool {
    match interval {
        Expr::Negative(inner) => is_column(inner),
        Expr::Cast(cast) => matches!(*cast.expr, Expr::Column(_)),
        _ => false,
    }
}

/// DataFusion knows the subqueries that are left to it by the shape of their terms.
fn must_stay(term: &Expr) -> bool {
    use Expr::{Exists, InSubquery, ScalarSubquery, SetComparison};
    let is_subquery = |part: &Expr| {
        matches!(part, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_))
    };
    term.is_volatile() || term.contains_outer() || has_part(term, is_subquery)
}

fn has_part(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(false)
}

pub(super) fn with_plain_sums(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
        return Ok(Transformed::no(plan));
    }
    plan.map_expressions(|condition| {
        if !has_part(&condition, spans_sides) {
            return Ok(Transformed::no(condition));
        }
        // The terms on the same tables share one choice, so that two limits still make one band.
        let (mut terms, mut by_tables) = (vec![], BTreeMap::<_, Vec<Expr>>::new());
        for term in split_conjunction(&condition) {
            if has_part(term, spans_sides) && !must_stay(term) {
                let tables = term.column_refs().into_iter().map(|own| &own.relation);
                by_tables.entry(BTreeSet::from_iter(tables)).or_default().push(term.clone());
            } else {
                terms.push(term.clone());
            }
        }
        for test in by_tables.into_values().filter_map(conjunction) {
            terms.push(either_way(test)?);
        }
        Ok(Transformed::yes(conjunction(terms).unwrap_or(condition)))
    })
}

fn either_way(test: Expr) -> Result<Expr> {
    let mut needs_calendar = vec![];
    let plain = test.clone().transform_down(|part| match summands(&part) {
        Some((time, length)) if is_column(length) && has_part(&part, spans_sides) => {
            let own = has_days(length.clone());
            // The optimizer may compute the plain sum for all rows, so it must never fail.
            let elapsed = when(!own.clone(), length.clone()).end()?;
            needs_calendar.push(own);
            Ok(Transformed::yes(time.clone() + elapsed))
        }
        _ => Ok(Transformed::no(part)),
    })?;
    match disjunction(needs_calendar) {
        Some(needs_calendar) => when(needs_calendar, test).otherwise(plain.data),
        None => Ok(test),
    }
}
