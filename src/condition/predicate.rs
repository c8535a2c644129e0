//! The tree of `AND` and `OR` in a condition, with chains of one operator flattened.
//!
//! A join asks only whether its condition is true, so NULL counts as false here. The parts keep
//! their written order, because an earlier one may guard a later one, as in `y <> 0 AND x / y > 1`.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, Column, IsNotNullExpr, IsNullExpr, Literal, NotExpr, lit,
};

use super::scope::{Reads, Scope};

/// The most levels of alternating `AND` and `OR`. Anything deeper becomes one leaf.
const MAX_NESTING: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Predicate {
    Leaf(PhysicalExprRef),
    /// True if empty.
    All(Vec<Predicate>),
    /// False if empty.
    Any(Vec<Predicate>),
    /// SQL's `IS NOT TRUE`.
    NotTrue(Box<Predicate>),
}

impl Predicate {
    pub fn parse(expr: &PhysicalExprRef) -> Self {
        Self::parse_nested(expr, MAX_NESTING)
    }

    fn parse_nested(expr: &PhysicalExprRef, nesting: usize) -> Self {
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

    pub fn into_alternatives(self) -> Vec<Self> {
        match self {
            Self::Any(parts) => parts,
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

    /// As [`Self::to_expr`], for DataFusion's operators. Their `AND` and `OR` may evaluate a term
    /// on pairs that an earlier one has decided, so a `CASE` guards any term that could fail.
    pub fn to_guarded_expr(&self) -> Result<PhysicalExprRef> {
        let plain = self.to_expr();
        let (parts, is_any) = match self {
            Self::All(parts) if may_fail(&plain) => (parts, false),
            Self::Any(parts) if may_fail(&plain) => (parts, true),
            _ => return Ok(plain),
        };
        let mut terms = parts.iter().map(Self::to_guarded_expr).collect::<Result<Vec<_>>>()?;
        let Some(last) = terms.pop() else { return Ok(plain) };
        if terms.is_empty() {
            return Ok(last);
        }
        let decides =
            |term| if is_any { term } else { Self::NotTrue(Box::new(Self::Leaf(term))).to_expr() };
        let branches = terms.into_iter().map(|term| (decides(term), lit(is_any))).collect();
        Ok(Arc::new(CaseExpr::try_new(None, branches, Some(last))?))
    }

    pub fn reads(&self, scope: &Scope) -> Reads {
        match self {
            Self::Leaf(expr) => scope.reads(expr),
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().fold(Reads::Nothing, |reads, part| reads.and(part.reads(scope)))
            }
            Self::NotTrue(inner) => inner.reads(scope),
        }
    }
}

/// Whether evaluating it could raise an error. Only comparisons and logic on columns and constants
/// are known not to.
pub(crate) fn may_fail(expr: &PhysicalExprRef) -> bool {
    use Operator::*;
    let is_safe = |node: &PhysicalExprRef| match node.downcast_ref::<BinaryExpr>() {
        Some(binary) => matches!(
            binary.op(),
            And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
        ),
        None => {
            node.is::<Column>()
                || node.is::<Literal>()
                || node.is::<NotExpr>()
                || node.is::<IsNullExpr>()
                || node.is::<IsNotNullExpr>()
        }
    };
    expr.exists(|node| Ok(!is_safe(node))).unwrap_or(true)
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
