//! Recognises a comparison between a key of one side and a key of the other, of the same type.
//!
//! `=` and `IS NOT DISTINCT FROM` become equality keys, `<`, `<=`, `>` and `>=` become bounds, and
//! `<>` gets an index of its own. All are exact.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::BinaryExpr;

use super::term::{Recognised, Term};
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::inequality;
use crate::index::{Bound, Direction, Equality, NotEqual};
use crate::kernels::{PerRole, Role, is_hashable, is_ordered, value_type};

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    if let Some((exprs, bound)) = bound(expr, scope) {
        return Some(Term::Bound(Bound { keys: keys.add_both(exprs), ..bound }).exact());
    }
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (exprs, _) = scope.opposed(binary.left(), binary.right())?;
    let term = match binary.op() {
        Operator::Eq | Operator::IsNotDistinctFrom if comparable(exprs, scope, is_hashable) => {
            let nulls_match = *binary.op() == Operator::IsNotDistinctFrom;
            Term::Equal(Equality { keys: keys.add_both(exprs), nulls_match })
        }
        Operator::NotEq if comparable(exprs, scope, is_ordered) => {
            Term::search(NotEqual(keys.add_both(exprs)))
        }
        _ => return None,
    };
    Some(term.exact())
}

/// Whether both keys have one type, apart from dictionary encoding, and that type `suits`.
pub(crate) fn comparable(
    exprs: PerRole<&PhysicalExprRef>,
    scope: &Scope,
    suits: fn(&DataType) -> bool,
) -> bool {
    let types = scope.data_type(exprs.build).zip(scope.data_type(exprs.probe));
    types.is_some_and(|(one, other)| {
        suits(&one) && value_type(&one).equals_datatype(value_type(&other))
    })
}

/// The keys of an inequality, and its bound. The caller must fill in the slots of the bound's keys.
pub(crate) fn bound<'a>(
    expr: &'a PhysicalExprRef,
    scope: &Scope,
) -> Option<(PerRole<&'a PhysicalExprRef>, Bound)> {
    let written = inequality(expr)?;
    let (exprs, lesser) = scope.opposed(written.lesser, written.greater)?;
    // Row values such as `(year, month)` compare field by field.
    let suits = |key: &DataType| match key {
        DataType::Struct(fields) => fields.iter().all(|field| is_ordered(field.data_type())),
        plain => is_ordered(plain),
    };
    let direction = if lesser == Role::Build { Direction::AtMost } else { Direction::AtLeast };
    let bound = Bound {
        keys: PerRole::default(),
        direction,
        strict: written.strict,
        null_passes: PerRole::default(),
    };
    comparable(exprs, scope, suits).then_some((exprs, bound))
}
