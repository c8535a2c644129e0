//! Terms that match one side's text against the other side's pattern.

use datafusion::functions::{string, unicode};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, LikeExpr};

use super::spelling::{call, either_way, inequality, number, opposed_strings, uncast};
use super::term::{Found, Term};
use crate::condition::scope::{Scope, Slots};
use crate::index::{Shape, TextMatch};

/// The text, the pattern, and how they must match.
type Spelled<'a> = (&'a PhysicalExprRef, &'a PhysicalExprRef, TextMatch);

pub(super) fn recognise(expr: &PhysicalExprRef, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let (text, pattern, matching) = operator(expr)
        .or_else(|| function(expr))
        .or_else(|| position(expr, scope))
        .or_else(|| cut_to_length(expr, scope))?;
    let (exprs, patterns) = opposed_strings(pattern, text, scope)?;
    Some(Term::Shape(Shape::Text { keys: keys.add_both(exprs), patterns, matching }).exact())
}

fn operator(expr: &PhysicalExprRef) -> Option<Spelled<'_>> {
    if let Some(like) = expr.downcast_ref::<LikeExpr>().filter(|like| !like.negated()) {
        let matching = if like.case_insensitive() { TextMatch::ILike } else { TextMatch::Like };
        return Some((like.expr(), like.pattern(), matching));
    }
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let matching = match binary.op() {
        Operator::LikeMatch => TextMatch::Like,
        Operator::ILikeMatch => TextMatch::ILike,
        Operator::RegexMatch => TextMatch::Regex { ignore_case: false },
        Operator::RegexIMatch => TextMatch::Regex { ignore_case: true },
        _ => return None,
    };
    Some((binary.left(), binary.right(), matching))
}

fn function(expr: &PhysicalExprRef) -> Option<Spelled<'_>> {
    let functions = [
        (string::contains(), TextMatch::Contains),
        (string::starts_with(), TextMatch::StartsWith),
        (string::ends_with(), TextMatch::EndsWith),
    ];
    functions.into_iter().find_map(|(function, matching)| match call(expr, function)? {
        [text, pattern] => Some((text, pattern, matching)),
        _ => None,
    })
}

/// `strpos(text, pattern)` being above 0, not 0, or 1.
fn position<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<Spelled<'a>> {
    let found = |position, matching| match call(uncast(position, scope), unicode::strpos())? {
        [text, pattern] => Some((text, pattern, matching)),
        _ => None,
    };
    if let Some(written) = inequality(expr) {
        let least = if written.strict { 0.0 } else { 1.0 };
        return found(written.greater, TextMatch::Contains)
            .filter(|_| number(written.lesser) == Some(least));
    }
    let tests =
        [(Operator::NotEq, 0.0, TextMatch::Contains), (Operator::Eq, 1.0, TextMatch::StartsWith)];
    tests.into_iter().find_map(|(operator, constant, matching)| {
        let [position, _] =
            either_way(expr, operator).find(|[_, other]| number(other) == Some(constant))?;
        found(position, matching)
    })
}

/// `left(text, length(pattern)) = pattern`, and the same with `right` or `substr`.
fn cut_to_length<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<Spelled<'a>> {
    either_way(expr, Operator::Eq).find_map(|[cut, pattern]| {
        let cut = uncast(cut, scope);
        let calls =
            (call(cut, unicode::left()), call(cut, unicode::right()), call(cut, unicode::substr()));
        let (text, length, matching) = match calls {
            (Some([text, length]), ..) => (text, length, TextMatch::StartsWith),
            (_, Some([text, length]), _) => (text, length, TextMatch::EndsWith),
            (.., Some([text, start, length])) if number(start) == Some(1.0) => {
                (text, length, TextMatch::StartsWith)
            }
            _ => return None,
        };
        let measured = call(uncast(length, scope), unicode::character_length())?.first()?;
        (uncast(measured, scope) == uncast(pattern, scope)).then_some((text, pattern, matching))
    })
}
