//! Recognises tests that match one side's text against the other side's pattern.
//!
//! Besides `LIKE` and regular expressions, these are `contains`, `starts_with` and `ends_with`, and
//! their indirect spellings:
//!
//! ```text
//! strpos(a.s, b.p) > 0            contains
//! strpos(a.s, b.p) = 1            starts with
//! left(a.s, length(b.p)) = b.p    starts with
//! ```

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::IsNotNullExpr;

use super::term::{Recognised, Term};
use crate::condition::arithmetic::solve::needs_some;
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::{PatternOperator, pattern_operator};
use crate::condition::spelling::{
    built_in_call, call, constant, either_way, number, opposed_strings, parts, uncast,
};
use crate::index::{PatternMatch, TextMatch};

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    let operator = pattern_operator(expr).filter(|(_, is_negated)| !is_negated);
    let exact = operator
        .map(|(spelled, _)| spelled)
        .or_else(|| function(expr))
        .or_else(|| cut_to_length(expr, scope));
    let ((text, pattern, matching), is_exact) =
        exact.map(|spelled| (spelled, true)).or_else(|| found(expr, scope))?;
    let (exprs, patterns) = opposed_strings(pattern, text, scope)?;
    Some(
        Term::search(PatternMatch { keys: keys.add_both(exprs), patterns, matching })
            .exact_if(is_exact),
    )
}

fn function(expr: &PhysicalExprRef) -> Option<PatternOperator<'_>> {
    let (name, [text, pattern]) = built_in_call(expr)? else { return None };
    let matching = match name {
        "contains" => TextMatch::Contains,
        "starts_with" => TextMatch::StartsWith,
        "ends_with" => TextMatch::EndsWith,
        _ => return None,
    };
    Some((text, pattern, matching))
}

/// Reads a test that can be true only where the pattern occurs, such as one on `strpos` or
/// `regexp_count`. The flag says whether the pattern's match is known to make the test true.
fn found<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<(PatternOperator<'a>, bool)> {
    let regex = |flags: &[PhysicalExprRef]| match flags {
        [] => Some(TextMatch::Regex { ignore_case: false }),
        [flags] => (constant(flags)?.try_as_str()?? == "i")
            .then_some(TextMatch::Regex { ignore_case: true }),
        _ => None,
    };
    let present = expr.downcast_ref::<IsNotNullExpr>().map(IsNotNullExpr::arg);
    parts(expr).into_iter().find_map(|part| {
        let (name, [text, pattern, rest @ ..]) = built_in_call(part)? else { return None };
        let (matching, is_exact) = match (name, rest) {
            ("strpos", []) => match needs_some(expr, part, scope)? {
                solver if solver.may_pass(2.0, f64::MAX) => {
                    (TextMatch::Contains, solver.surely_passes(1.0, f64::MAX))
                }
                solver => (TextMatch::StartsWith, solver.surely_passes(1.0, 1.0)),
            },
            ("regexp_count" | "regexp_instr", []) => {
                (needs_some(expr, part, scope).and(regex(rest))?, false)
            }
            ("regexp_count", [start, flags @ ..]) if number(start) == Some(1.0) => {
                (needs_some(expr, part, scope).and(regex(flags))?, false)
            }
            ("regexp_match", _) if present == Some(part) => (regex(rest)?, false),
            ("regexp_like", _) if part == expr => (regex(rest)?, false),
            _ => return None,
        };
        Some(((text, pattern, matching), is_exact))
    })
}

/// `left(text, length(pattern)) = pattern`, and the same with `right` or `substr`.
fn cut_to_length<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<PatternOperator<'a>> {
    either_way(expr, Operator::Eq).find_map(|[cut, pattern]| {
        let cut = uncast(cut, scope);
        let calls = (call(cut, "left"), call(cut, "right"), call(cut, "substr"));
        let (text, length, matching) = match calls {
            (Some([text, length]), ..) => (text, length, TextMatch::StartsWith),
            (_, Some([text, length]), _) => (text, length, TextMatch::EndsWith),
            (.., Some([text, start, length])) if number(start) == Some(1.0) => {
                (text, length, TextMatch::StartsWith)
            }
            _ => return None,
        };
        let measured = call(uncast(length, scope), "character_length")?.first()?;
        (uncast(measured, scope) == uncast(pattern, scope)).then_some((text, pattern, matching))
    })
}
