//! Rewrites the syntax that DataFusion's planner refuses or takes for something else.
//!
//! What it refuses is always rewritten. What it misreads leaves no trace in a plan, so
//! `broadcast_join.corrections` handles that here too.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::BinaryOperator::{And, Or};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, JoinConstraint, JoinOperator, LimitClause, Query, Select, SelectFlavor,
    SelectItem, SetExpr, TableFactor, TableWithJoins, TopQuantity, UnaryOperator, Value,
    VisitorMut, WildcardAdditionalOptions,
};
use recursive::recursive;

use super::tokens::SYMMETRIC;
use super::tree::{binary, call, called, flow, take, template};
use crate::functions::{OVERLAPS, takes_unit};
use crate::hint::asof::is_closest;

const BY_POSITION: [&str; 2] = ["positional", "paste"];

pub(crate) struct Clauses<'a> {
    pub state: &'a SessionState,
    pub corrects: bool,
    /// Whether it has met an `ASOF` or a `NEAREST` join.
    pub has_closest_join: bool,
}

impl Clauses<'_> {
    fn joins(&mut self, table: &mut TableWithJoins) -> Result<()> {
        let mut before = &table.relation;
        for join in &mut table.joins {
            self.has_closest_join |= is_closest(&join.join_operator);
            if let TableFactor::Table { alias: Some(alias), .. }
            | TableFactor::Derived { alias: Some(alias), .. } = before
                && self.corrects
                && !alias.explicit
                && alias.name.quote_style.is_none()
                && BY_POSITION.iter().any(|word| alias.name.value.eq_ignore_ascii_case(word))
            {
                return plan_err!(
                    "there is no {} JOIN; number the rows of both sides with row_number() OVER (ORDER BY …), and join on that",
                    alias.name.value.to_uppercase()
                );
            }
            if let (
                JoinOperator::CrossApply | JoinOperator::OuterApply,
                TableFactor::Derived { lateral, .. },
            ) = (&join.join_operator, &mut join.relation)
            {
                *lateral = true;
            }
            let always = || JoinConstraint::On(Expr::value(Value::Boolean(true)));
            match &join.join_operator {
                JoinOperator::Semi(on) => join.join_operator = JoinOperator::LeftSemi(on.clone()),
                JoinOperator::Anti(on) => join.join_operator = JoinOperator::LeftAnti(on.clone()),
                JoinOperator::CrossApply => join.join_operator = JoinOperator::Inner(always()),
                JoinOperator::OuterApply => join.join_operator = JoinOperator::Left(always()),
                _ => {}
            }
            before = &join.relation;
        }
        Ok(())
    }

    fn expr(&self, expr: &mut Expr) -> Result<()> {
        if let Some((name, mut arguments)) = called(expr)
            && let [unit, _, _] = &mut arguments[..]
            && let Expr::Identifier(word) = &**unit
            && takes_unit(self.state, &name, &word.value)
        {
            **unit = Expr::value(Value::SingleQuotedString(word.value.clone()));
        }
        *expr = match take(expr) {
            Expr::RLike { negated, expr, pattern, .. } => {
                use BinaryOperator::{PGRegexMatch, PGRegexNotMatch};
                binary(*expr, if negated { PGRegexNotMatch } else { PGRegexMatch }, *pattern)
            }
            Expr::BinaryOp { left, op: BinaryOperator::Overlaps, right } => match (*left, *right) {
                (Expr::Tuple(one), Expr::Tuple(other)) if one.len() == 2 && other.len() == 2 => {
                    call(OVERLAPS, [one, other].concat())?
                }
                _ => {
                    return plan_err!(
                        "OVERLAPS takes two periods, as in (start, end) OVERLAPS (start, end)"
                    );
                }
            },
            Expr::Between { expr, negated, mut low, high } => match take_symmetric(&mut low) {
                false => Expr::Between { expr, negated, low, high },
                true => {
                    let between =
                        |low, high| Expr::Between { expr: expr.clone(), negated, low, high };
                    let (one, other) = (between(low.clone(), high.clone()), between(high, low));
                    Expr::Nested(Box::new(binary(one, if negated { And } else { Or }, other)))
                }
            },
            other if self.corrects => with_usual_precedence(other),
            other => other,
        };
        Ok(())
    }
}

/// Removes the mark of `BETWEEN SYMMETRIC` from the start of its first limit, if it is there.
fn take_symmetric(mut limit: &mut Expr) -> bool {
    loop {
        if let Expr::BinaryOp { left, right, .. } = limit
            && matches!(&**left, Expr::Identifier(mark) if mark.value == SYMMETRIC)
        {
            *limit = take(right);
            return true;
        }
        let Expr::BinaryOp { left, .. } = limit else { return false };
        limit = left;
    }
}

/// The parser gives `IS DISTINCT FROM` all that follows, `AND` and `OR` too. This rotates such an
/// operator above it, and then above any `NOT` or `AND` that it has come to stand under.
#[recursive]
fn with_usual_precedence(mut expr: Expr) -> Expr {
    let (last, looser): (&mut Expr, &[BinaryOperator]) = match &mut expr {
        Expr::IsDistinctFrom(_, last)
        | Expr::IsNotDistinctFrom(_, last)
        | Expr::UnaryOp { op: UnaryOperator::Not, expr: last } => (last, &[And, Or]),
        Expr::BinaryOp { op: And, right, .. } => (right, &[Or]),
        _ => return expr,
    };
    match take(last) {
        Expr::BinaryOp { left, op, right } if looser.contains(&op) => {
            *last = *left;
            Expr::BinaryOp { left: Box::new(with_usual_precedence(expr)), op, right }
        }
        other => {
            *last = other;
            expr
        }
    }
}

/// Makes a `LIMIT` of `TOP` or `FETCH FIRST`.
fn limit(query: &mut Query) -> Result<()> {
    let top = if let SetExpr::Select(select) = &mut *query.body { select.top.take() } else { None };
    let (count, is_plain) = match (top, query.fetch.take()) {
        (None, None) => return with_own_limits(&mut query.body),
        (None, Some(fetch)) => (fetch.quantity, !fetch.percent && !fetch.with_ties),
        (Some(top), None) => {
            let count = top.quantity.map(|quantity| match quantity {
                TopQuantity::Expr(count) => count,
                TopQuantity::Constant(count) => {
                    Expr::value(Value::Number(count.to_string(), false))
                }
            });
            (count, !top.percent && !top.with_ties)
        }
        (Some(_), Some(_)) => return plan_err!("a query cannot have both TOP and FETCH"),
    };
    if !is_plain {
        return not_impl_err!(
            "there is no PERCENT or WITH TIES; write QUALIFY rank() OVER (ORDER BY …) <= 10"
        );
    }
    let none = LimitClause::LimitOffset { limit: None, offset: None, limit_by: vec![] };
    let LimitClause::LimitOffset { limit: limit @ None, .. } =
        query.limit_clause.get_or_insert(none)
    else {
        return plan_err!("a query cannot have LIMIT beside TOP or FETCH");
    };
    *limit = Some(count.unwrap_or(Expr::value(Value::Number("1".into(), false))));
    with_own_limits(&mut query.body)
}

/// Gives each member of a set operation that has a `TOP` a query of its own.
#[recursive]
fn with_own_limits(body: &mut SetExpr) -> Result<()> {
    match body {
        SetExpr::SetOperation { left, right, .. } => {
            with_own_limits(left).and(with_own_limits(right))
        }
        SetExpr::Select(select) if select.top.is_some() => {
            let mut query = template("SELECT 1")?.parse_query()?;
            std::mem::swap(&mut *query.body, body);
            *body = SetExpr::Query(query);
            Ok(())
        }
        _ => Ok(()),
    }
}

impl VisitorMut for Clauses<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        flow(limit(query))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        if self.corrects && select.flavor == SelectFlavor::FromFirstNoSelect {
            select.projection = vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
            select.flavor = SelectFlavor::FromFirst;
        }
        flow(select.from.iter_mut().try_for_each(|table| self.joins(table)))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        flow(match factor {
            TableFactor::NestedJoin { table_with_joins, .. } => self.joins(table_with_joins),
            TableFactor::Table { sample: Some(_), .. }
            | TableFactor::Derived { sample: Some(_), .. }
                if self.corrects =>
            {
                plan_err!(
                    "there is no TABLESAMPLE; write WHERE random() < 0.1, or ORDER BY random() LIMIT 10"
                )
            }
            _ => Ok(()),
        })
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        flow(self.expr(expr))
    }
}
