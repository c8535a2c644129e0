//! Recognises tests that need the two sides to have a list element in common, which an inverted
//! index on the elements serves.
//!
//! They are `array_has`, `array_has_any` and `array_has_all`, and any test that needs
//! `array_position`, `find_in_set` or the size of an `array_intersect` to be positive. A single
//! value counts as a list of one.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::IsNotNullExpr;

use super::term::{Recognised, Term};
use crate::condition::arithmetic::solve::needs_some;
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::{built_in_call, call, parts};
use crate::index::{Elements, ListOverlap};
use crate::kernels::{PerRole, Role, is_hashable, value_type};

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    use Elements::{BetweenCommas, Itself, OfList};
    let present = expr.downcast_ref::<IsNotNullExpr>().map(IsNotNullExpr::arg);
    let (name, arguments, elements, is_exact) = parts(expr).into_iter().find_map(|part| {
        let (name, arguments) = built_in_call(part)?;
        let is_whole = Arc::ptr_eq(part, expr);
        Some(match (name, arguments) {
            ("array_has", _) if is_whole => (name, arguments, [OfList, Itself], true),
            ("array_has_any" | "array_has_all", _) if is_whole => {
                (name, arguments, [OfList, OfList], name == "array_has_any")
            }
            ("array_position", _)
                if present == Some(part) || needs_some(expr, part, scope).is_some() =>
            {
                (name, arguments, [OfList, Itself], false)
            }
            ("find_in_set", _) => (
                name,
                arguments,
                [Itself, BetweenCommas],
                needs_some(expr, part, scope)?.surely_passes(1.0, f64::MAX),
            ),
            ("cardinality" | "array_length", [list]) => {
                needs_some(expr, part, scope)?;
                (name, call(list, "array_intersect")?, [OfList, OfList], false)
            }
            _ => return None,
        })
    })?;
    let [first, second] = arguments else { return None };
    let (exprs, role) = scope.opposed(first, second)?;
    let element_type = |expr, elements| match (scope.data_type(expr)?, elements) {
        (
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _),
            OfList,
        ) => Some(item.data_type().clone()),
        (_, OfList) => None,
        (own, _) => Some(own),
    };
    let (one, other) = (element_type(first, elements[0])?, element_type(second, elements[1])?);
    let (one, other) = (value_type(&one), value_type(&other));
    if !(is_hashable(one) && one.equals_datatype(other) || one.is_string() && other.is_string()) {
        return None;
    }
    let mut by_role = PerRole { build: elements[0], probe: elements[0] };
    by_role[role.other()] = elements[1];
    let overlap = ListOverlap {
        keys: keys.add_both(exprs),
        elements: by_role,
        nulls_match: !matches!(name, "array_has" | "find_in_set"),
        subset: (name == "array_has_all").then(|| role.other()),
    };
    // These functions tell -0.0 from 0.0, so the index is not exact for floats.
    let mut found =
        Term::search(overlap).exact_if(is_exact && !one.is_floating() && !one.is_nested());
    // An empty list is a subset of every list, but a NULL list matches nothing.
    for role in [Role::Build, Role::Probe].into_iter().filter(|_| overlap.subset.is_some()) {
        let is_list: PhysicalExprRef = Arc::new(IsNotNullExpr::new(Arc::clone(exprs[role])));
        found.terms.push(Term::Filter(role, keys.add(role, &is_list)));
    }
    Some(found)
}
