//! The `AND` and `OR` structure of a condition. Only whether it is true matters: NULL is false.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, Literal, lit};

use super::scope::{Reads, Scope};

/// Changes between `AND` and `OR` that are followed before the rest becomes one leaf.
const MAX_NESTING: usize = 32;

#[derive(Clone, Debug)]
pub(crate) enum Predicate {
    Leaf(PhysicalExprRef),
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    NotTrue(Box<Predicate>),
}

impl Predicate {
    pub fn parse(expr: &PhysicalExprRef) -> Self {
        Self::parse_nested(expr, MAX_NESTING)
    }

    fn parse_nested(expr: &PhysicalExprRef, nesting: usize) -> Self {
        if nesting > 0
            && let Some(plain) = without_truth_test(expr)
        {
            return Self::parse_nested(&plain, nesting - 1);
        }
        let operator = match expr.downcast_ref::<BinaryExpr>().map(BinaryExpr::op) {
            Some(operator @ (Operator::And | Operator::Or)) if nesting > 0 => operator,
            _ => return Self::Leaf(Arc::clone(expr)),
        };
        let mut parts = vec![];
        let mut pending = vec![expr];
        while let Some(next) = pending.pop() {
            match next.downcast_ref::<BinaryExpr>().filter(|binary| binary.op() == operator) {
                Some(binary) => pending.extend([binary.right(), binary.left()]),
                None => parts.push(Self::parse_nested(next, nesting - 1)),
            }
        }
        if *operator == Operator::And { Self::All(parts) } else { Self::Any(parts) }
    }

    pub fn into_conjuncts(self) -> Vec<Self> {
        match self {
            Self::All(parts) => parts,
            other => vec![other],
        }
    }

    /// The same test as one expression. It is balanced, so that a long chain is not deep.
    pub fn to_expr(&self) -> PhysicalExprRef {
        match self {
            Self::Leaf(expr) => Arc::clone(expr),
            Self::All(parts) => balanced(parts, Operator::And),
            Self::Any(parts) => balanced(parts, Operator::Or),
            Self::NotTrue(inner) => {
                Arc::new(BinaryExpr::new(inner.to_expr(), Operator::IsDistinctFrom, lit(true)))
            }
        }
    }

    pub(super) fn reads(&self, scope: &Scope) -> Reads {
        match self {
            Self::Leaf(expr) => scope.reads(expr),
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().fold(Reads::Nothing, |reads, part| reads.and(part.reads(scope)))
            }
            Self::NotTrue(inner) => inner.reads(scope),
        }
    }
}

/// `x IS TRUE` as `x`, and `(a < b) IS FALSE` as `a >= b`. `ANY` and `ALL` subqueries come this way.
fn without_truth_test(expr: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    let test = expr
        .downcast_ref::<BinaryExpr>()
        .filter(|test| *test.op() == Operator::IsNotDistinctFrom)?;
    let inner = test.left().downcast_ref::<BinaryExpr>()?;
    match test.right().downcast_ref::<Literal>()?.value() {
        ScalarValue::Boolean(Some(true)) => Some(Arc::clone(test.left())),
        ScalarValue::Boolean(Some(false)) => {
            let (left, right) = (Arc::clone(inner.left()), Arc::clone(inner.right()));
            Some(Arc::new(BinaryExpr::new(left, inner.op().negate()?, right)))
        }
        _ => None,
    }
}

fn balanced(parts: &[Predicate], operator: Operator) -> PhysicalExprRef {
    match parts {
        [] => lit(operator == Operator::And),
        [only] => only.to_expr(),
        _ => {
            let (front, back) = parts.split_at(parts.len().div_ceil(2));
            Arc::new(BinaryExpr::new(balanced(front, operator), operator, balanced(back, operator)))
        }
    }
}
