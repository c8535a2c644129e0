//! Three-valued logic for the rewriter, and `AND` and `OR` that fold constants.
//!
//! Under a `NOT`, false and NULL differ. So the rewriter does not negate a test, but passes down
//! the set of its results that are [`Wanted`]. `(NOT p) IS NOT TRUE`, for example, wants `p` to be
//! true or NULL.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{IsNotNullExpr, IsNullExpr, NotExpr, lit};

use crate::condition::predicate::Predicate;
use crate::condition::spelling::binary;

/// A subset of true, false and NULL: the results of a test for which a pair is accepted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Wanted {
    pub yes: bool,
    pub no: bool,
    pub null: bool,
}

impl Wanted {
    pub const TRUE: Self = Self { yes: true, no: false, null: false };
    pub const FALSE: Self = Self { yes: false, no: true, null: false };
    pub const NOT_TRUE: Self = Self { yes: false, no: true, null: true };
    pub const NOT_FALSE: Self = Self { yes: true, no: false, null: true };

    pub fn has(self, result: Option<bool>) -> bool {
        result.map_or(self.null, |result| if result { self.yes } else { self.no })
    }

    /// The results of an operand that `test` maps to one of these.
    pub fn through(self, test: impl Fn(Option<bool>) -> Option<bool>) -> Self {
        let [yes, no, null] = [Some(true), Some(false), None].map(|input| self.has(test(input)));
        Self { yes, no, null }
    }

    /// A predicate that holds where `expr` has a wanted result. It does not look into `expr`.
    pub fn of(self, expr: &PhysicalExprRef) -> Predicate {
        let expr = Arc::clone(expr);
        Predicate::Leaf(match (self.yes, self.no, self.null) {
            (true, true, true) => return constant(true),
            (false, false, false) => return constant(false),
            (true, false, false) => expr,
            (false, true, false) => Arc::new(NotExpr::new(expr)),
            (false, false, true) => Arc::new(IsNullExpr::new(expr)),
            (true, true, false) => Arc::new(IsNotNullExpr::new(expr)),
            (yes, _, true) => {
                binary(&expr, Operator::IsDistinctFrom, &lit(ScalarValue::from(!yes)))
            }
        })
    }
}

pub(crate) fn constant(value: bool) -> Predicate {
    if value { Predicate::All(vec![]) } else { Predicate::Any(vec![]) }
}

pub(crate) fn all(parts: impl IntoIterator<Item = Predicate>) -> Predicate {
    let mut parts: Vec<Predicate> = parts.into_iter().flat_map(Predicate::into_conjuncts).collect();
    match &parts[..] {
        _ if parts.contains(&constant(false)) => constant(false),
        [_] => parts.swap_remove(0),
        _ => Predicate::All(parts),
    }
}

pub(crate) fn any(parts: impl IntoIterator<Item = Predicate>) -> Predicate {
    let mut parts: Vec<Predicate> =
        parts.into_iter().flat_map(Predicate::into_alternatives).collect();
    match &parts[..] {
        _ if parts.contains(&constant(true)) => constant(true),
        [_] => parts.swap_remove(0),
        _ => Predicate::Any(parts),
    }
}
