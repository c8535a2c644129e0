//! Gets `ASOF JOIN` and `NEAREST`, which DataFusion's SQL planner refuses, through it as two plain
//! joins.
//!
//! ```text
//! a ASOF JOIN b MATCH_CONDITION (m) ON k   ──►   a LEFT JOIN b ON k LEFT SEMI JOIN (SELECT 1) ON __asof(m)
//! a ASOF JOIN b ON k AND m                 ──►   a JOIN b ON k AND m LEFT SEMI JOIN (SELECT 1) ON __asof(true)
//! a JOIN b NEAREST 3 BY DISTANCE d         ──►   a JOIN b ON true LEFT SEMI JOIN (SELECT 1) ON __nearest(3, true, d)
//! ```
//!
//! The analyzer makes a join under a window of those.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, ScalarValue, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Join, JoinConstraint, JoinOperator, Select, TableFactor, TableWithJoins,
    Value, VisitorMut,
};

use super::marker::{AS_OF, NEAREST, arguments_of};
use super::spellings::tree::{binary, call, flow, take, template};

/// Spark's limit on the k of `NEAREST`.
const MOST_NEAREST: u64 = 100_000;

/// An as-of join, as `spellings::tokens` has left it.
pub(super) struct AsOf<'a> {
    pub kind: &'a str,
    /// `None` if the comparison is in `ON` or `USING`.
    pub comparison: Option<&'a ast::Expr>,
}

fn text_of(expr: &ast::Expr) -> Option<&str> {
    let ast::Expr::Value(value) = expr else { return None };
    if let Value::SingleQuotedString(text) = &value.value { Some(text) } else { None }
}

fn truth(value: bool) -> ast::Expr {
    ast::Expr::value(Value::Boolean(value))
}

impl<'a> AsOf<'a> {
    pub fn of(operator: &'a JoinOperator) -> Option<Self> {
        let JoinOperator::AsOf { match_condition: written, .. } = operator else { return None };
        Some(match (text_of(written), written) {
            (Some(kind), _) => Self { kind, comparison: None },
            (_, ast::Expr::BinaryOp { left, op: BinaryOperator::Or, right })
                if text_of(left).is_some() =>
            {
                Self { kind: text_of(left)?, comparison: Some(right) }
            }
            _ => Self { kind: "LEFT", comparison: Some(written) },
        })
    }
}

/// Makes a plain join of an as-of join, and returns the call that marks it, if it needs one.
fn mark_as_of(operator: &mut JoinOperator) -> Result<Option<ast::Expr>> {
    let (Some(AsOf { kind, comparison }), JoinOperator::AsOf { constraint, .. }) =
        (AsOf::of(operator), &*operator)
    else {
        return Ok(None);
    };
    let mut on = match constraint {
        JoinConstraint::None => JoinConstraint::On(truth(true)),
        other => other.clone(),
    };
    // A row has a closest match exactly if it has any.
    let needs_closest = !kind.ends_with("SEMI") && !kind.ends_with("ANTI");
    if let (false, JoinConstraint::On(on), Some(comparison)) = (needs_closest, &mut on, comparison)
    {
        *on = binary(take(on), BinaryOperator::And, comparison.clone());
    }
    let mark = call(AS_OF, vec![comparison.cloned().unwrap_or(truth(true))])?;
    *operator = match kind {
        "INNER" => JoinOperator::Inner(on),
        "LEFT" => JoinOperator::LeftOuter(on),
        "RIGHT" => JoinOperator::RightOuter(on),
        "FULL" => JoinOperator::FullOuter(on),
        "SEMI" | "LEFT SEMI" => JoinOperator::LeftSemi(on),
        "ANTI" | "LEFT ANTI" => JoinOperator::LeftAnti(on),
        _ => {
            return plan_err!(
                "there is no ASOF {kind} JOIN; write INNER, LEFT, RIGHT, FULL, SEMI or ANTI"
            );
        }
    };
    Ok(needs_closest.then_some(mark))
}

/// The count and the order of a `NEAREST`, which `spellings::tokens` has put before its score.
fn nearest_in(on: &JoinConstraint) -> Option<(&ast::Expr, &str)> {
    let JoinConstraint::On(ast::Expr::BinaryOp { left, op: BinaryOperator::Or, .. }) = on else {
        return None;
    };
    let ast::Expr::Tuple(fields) = &**left else { return None };
    let [order, count] = &fields[..] else { return None };
    Some((count, text_of(order).filter(|order| ["DISTANCE", "SIMILARITY"].contains(order))?))
}

/// Whether it is an `ASOF` or a `NEAREST` join.
pub(super) fn is_closest(operator: &JoinOperator) -> bool {
    use JoinOperator::{Inner, Join, Left, LeftOuter};
    match operator {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) => nearest_in(on).is_some(),
        _ => AsOf::of(operator).is_some(),
    }
}

/// Takes a `NEAREST` out of a join's condition, and returns the call that marks it.
fn mark_nearest(operator: &mut JoinOperator) -> Result<Option<ast::Expr>> {
    use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    let is_allowed = matches!(operator, Join(_) | Inner(_) | Left(_) | LeftOuter(_));
    let (Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
    | FullOuter(on)) = operator
    else {
        return Ok(None);
    };
    let (Some((count, order)), JoinConstraint::On(ast::Expr::BinaryOp { right: score, .. })) =
        (nearest_in(on), &*on)
    else {
        return Ok(None);
    };
    if !is_allowed {
        return plan_err!("NEAREST needs an inner or a left join");
    }
    if !count.to_string().parse().is_ok_and(|count| (1..=MOST_NEAREST).contains(&count)) {
        return plan_err!("NEAREST takes a number of rows from 1 to {MOST_NEAREST}, not {count}");
    }
    let mark = call(NEAREST, vec![count.clone(), truth(order == "DISTANCE"), *score.clone()])?;
    *on = JoinConstraint::On(truth(true));
    Ok(Some(mark))
}

#[derive(Default)]
pub(super) struct MarkAsOf {
    pub has_marked: bool,
}

impl MarkAsOf {
    fn mark(&mut self, table: &mut TableWithJoins) -> Result<()> {
        for mut join in std::mem::take(&mut table.joins) {
            self.has_marked |= AsOf::of(&join.join_operator).is_some();
            let mark = match mark_as_of(&mut join.join_operator)? {
                None => mark_nearest(&mut join.join_operator)?,
                mark => mark,
            };
            table.joins.push(join);
            if let Some(mark) = mark {
                let relation = template(&format!("(SELECT 1 AS {AS_OF})"))?.parse_table_factor()?;
                let join_operator = JoinOperator::LeftSemi(JoinConstraint::On(mark));
                table.joins.push(Join { relation, global: false, join_operator });
                self.has_marked = true;
            }
        }
        Ok(())
    }
}

impl VisitorMut for MarkAsOf {
    type Break = DataFusionError;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        flow(select.from.iter_mut().try_for_each(|table| self.mark(table)))
    }

    fn post_visit_table_factor(
        &mut self,
        factor: &mut TableFactor,
    ) -> ControlFlow<DataFusionError> {
        let TableFactor::NestedJoin { table_with_joins, .. } = factor else {
            return ControlFlow::Continue(());
        };
        flow(self.mark(table_with_joins))
    }
}

/// Which of each left row's matches a marked join keeps.
pub(crate) enum Closest<'a> {
    /// The closest under a comparison. Without one, the join's own condition has it.
    AsOf(Option<&'a Expr>),
    Nearest {
        count: usize,
        is_ascending: bool,
        score: &'a Expr,
    },
}

impl<'a> Closest<'a> {
    /// `None` unless this is the filter that marks such a join.
    pub fn marked_by(filter: &'a Expr) -> Option<Self> {
        use ScalarValue::{Boolean, Int64};
        match (arguments_of(filter, AS_OF), arguments_of(filter, NEAREST)) {
            (Some([Expr::Literal(Boolean(Some(true)), _)]), _) => Some(Self::AsOf(None)),
            (Some([comparison]), _) => Some(Self::AsOf(Some(comparison))),
            (
                _,
                Some([Expr::Literal(Int64(count), _), Expr::Literal(Boolean(ascends), _), score]),
            ) => {
                Some(Self::Nearest { count: (*count)? as usize, is_ascending: (*ascends)?, score })
            }
            _ => None,
        }
    }
}
