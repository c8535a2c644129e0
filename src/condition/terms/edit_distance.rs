//! Limits on `levenshtein`: a number of edits, or a share of the strings' length.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions::{core, string, unicode};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::spelling::{call, either_way, inequality, number, operands, opposed_strings, uncast};
use super::term::{Found, Term};
use crate::condition::scope::{Scope, Slots};
use crate::index::{EditLimit, Shape};

/// A larger share rules out too few pairs to be worth an index.
const MAX_SHARE: f64 = 0.9;
/// Covers the rounding of the arithmetic that the share was written in.
const SHARE_SLACK: f64 = 1e-9;

/// The arguments of `levenshtein`, their limit, and whether the limit says all.
type Spelled<'a> = (&'a [PhysicalExprRef], EditLimit, bool);

pub(super) fn recognise(expr: &PhysicalExprRef, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let ([one, other], limit, is_exact) = edits(expr, scope).or_else(|| share(expr, scope))? else {
        return None;
    };
    let (exprs, _) = opposed_strings(one, other, scope)?;
    let term = Term::Shape(Shape::EditDistance { keys: keys.add_both(exprs), limit });
    Some(Found { term, is_exact })
}

fn distance<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<&'a [PhysicalExprRef]> {
    call(uncast(expr, scope), string::levenshtein())
}

fn edits<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<Spelled<'a>> {
    let (measured, most, is_exact) = match inequality(expr) {
        Some(written) => {
            let limit = number(written.greater)?;
            let most = if written.strict { limit.ceil() - 1.0 } else { limit.floor() };
            // A long decimal may have been rounded on its way to a float.
            let is_decimal = scope.data_type(written.greater)?.is_decimal();
            (written.lesser, if is_decimal { limit.floor() } else { most }, !is_decimal)
        }
        None => either_way(expr, Operator::Eq)
            .find_map(|[measured, edits]| Some((measured, number(edits)?, false)))?,
    };
    let limit =
        (0.0..=f64::from(u32::MAX)).contains(&most).then_some(EditLimit::Edits(most as usize))?;
    Some((distance(measured, scope)?, limit, is_exact))
}

/// `d <= c * n`, `d / n <= c` or `1 - d / n >= c`, for a distance `d` and a length `n`.
fn share<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<Spelled<'a>> {
    let written = inequality(expr)?;
    let (lesser, greater) = (uncast(written.lesser, scope), uncast(written.greater, scope));
    let ratio = |expr| {
        operands(expr, Operator::Divide)
            .filter(|_| scope.data_type(expr) == Some(DataType::Float64))
    };
    let ([measured, length], share) = if let Some(parts) = ratio(lesser) {
        (parts, number(greater)?)
    } else if let Some([one, part]) = operands(greater, Operator::Minus) {
        (ratio(part)?, number(one)? - number(lesser)?)
    } else {
        let mut product = either_way(greater, Operator::Multiply);
        product.find_map(|[share, length]| Some(([lesser, length], number(share)?)))?
    };
    let strings = distance(measured, scope)?;
    let is_precise = scope.data_type(greater) != Some(DataType::Float32);
    let suits =
        is_precise && (0.0..=MAX_SHARE).contains(&share) && is_length_of(length, strings, scope);
    suits.then_some((strings, EditLimit::Share(share + SHARE_SLACK), false))
}

/// Whether `expr` is the length of one of the strings, and so at most that of the longer.
fn is_length_of(expr: &PhysicalExprRef, strings: &[PhysicalExprRef], scope: &Scope) -> bool {
    let expr = uncast(expr, scope);
    if let Some(lengths) = call(expr, core::greatest()).or_else(|| call(expr, core::least())) {
        return lengths.iter().all(|length| is_length_of(length, strings, scope));
    }
    let Some([measured]) = call(expr, unicode::character_length()) else { return false };
    strings.iter().any(|string| uncast(string, scope) == uncast(measured, scope))
}
