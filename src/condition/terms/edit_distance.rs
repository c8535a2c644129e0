//! Recognises any test that limits the `levenshtein` distance between strings of the two sides.
//!
//! The test is solved for the distance by interval arithmetic, so its spelling does not matter. The
//! limit is a number of edits plus a share of the longer string's length, and no match exceeds it.
//!
//! ```text
//! levenshtein(a, b) < 3                                     2 edits
//! levenshtein(a, b) <= 0.2 * greatest(length(a), length(b)) about a fifth of the length
//! ```

use std::array::from_fn;

use datafusion::physical_expr::PhysicalExprRef;

use super::term::{Recognised, Term};
use crate::condition::arithmetic::solve::Solver;
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::{call, opposed_strings, parts, uncast};
use crate::index::{EditDistance, EditLimit};
use crate::intervals::{Intervals, LANES, Lanes, PreimageSolver, has};

/// Beyond these, too few pairs are ruled out to be worth an index.
const MAX_EDITS: f64 = 1e6;
const MAX_SHARE: f64 = 0.9;
/// Lengths below this are tried one by one, and longer ones in ranges that grow by `LENGTH_RATIO`.
const SHORT: f64 = 64.0;
const LENGTH_RATIO: f64 = 1.05;
/// The steps of the binary search for the greatest distance that may pass.
const HALVINGS: usize = 10;

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    let limited = parts(expr).into_iter().filter_map(|distance| {
        let strings @ [one, other] = call(distance, "levenshtein")? else { return None };
        let (exprs, _) = opposed_strings(one, other, scope)?;
        let solver =
            Solver::new(expr, &[distance], scope).filter(|solver| !solver.null_may_pass())?;
        let mut most = solver.preimage().ranges.last().map_or(0.0, |range| range.1.floor());
        if most > MAX_EDITS {
            return Some((exprs, by_length(expr, distance, strings, scope)?, false));
        }
        if most > 0.0 && !solver.may_pass(most, most) {
            most -= 1.0;
        }
        Some((
            exprs,
            EditLimit { edits: most as usize, share: 0.0 },
            solver.surely_passes(0.0, most),
        ))
    });
    let (exprs, limit, is_exact) =
        limited.take(4).min_by_key(|(_, limit, _)| limit.for_longer(SHORT as usize))?;
    Some(Term::search(EditDistance { keys: keys.add_both(exprs), limit }).exact_if(is_exact))
}

/// Finds the greatest distance that may pass for each length of the longer string, and fits a limit
/// above all of them. Long strings come first and set the share. Short ones then add edits.
fn by_length(
    term: &PhysicalExprRef,
    distance: &PhysicalExprRef,
    strings: &[PhysicalExprRef],
    scope: &Scope,
) -> Option<EditLimit> {
    let measured = |expr| {
        let [measured] = call(uncast(expr, scope), "character_length")? else { return None };
        strings.iter().position(|string| uncast(string, scope) == uncast(measured, scope))
    };
    let is_longer = |expr| matches!(call(expr, "greatest"), Some([one, other]) if measured(one).zip(measured(other)).is_some_and(|(one, other)| one != other));
    let lengths: Vec<_> = parts(term)
        .into_iter()
        .filter(|&part| is_longer(part) || measured(part).is_some())
        .collect();
    let solver = Solver::new(term, &[&[distance], &lengths[..]].concat(), scope)
        .filter(|_| !lengths.is_empty())?;
    let are_longer: Vec<bool> = lengths.iter().map(|&length| is_longer(length)).collect();
    let mut trial = PreimageSolver::new(&solver.program);

    let next = |&length: &f64| {
        Some(if length < SHORT { length + 1.0 } else { (length * LENGTH_RATIO).ceil() })
    };
    let mut starts: Vec<f64> = std::iter::successors(Some(1.0), next)
        .take_while(|&length| length <= i32::MAX.into())
        .collect();
    starts.reverse();
    let mut limit = EditLimit { edits: 0, share: 0.0 };
    for some in starts.chunks(LANES) {
        let shortest: Lanes = from_fn(|lane| some[lane.min(some.len() - 1)]);
        let longest = shortest.map(|length| next(&length).unwrap_or(length) - 1.0);
        let from = |least| Intervals { least, greatest: longest, ..Intervals::numbers(0.0, 0.0) };
        // This is a binary search in each lane. No distance above `most` passes.
        let (mut least, mut most) = (Lanes::default(), longest);
        for _ in 0..HALVINGS {
            let tried: Lanes = from_fn(|lane| ((least[lane] + most[lane]) / 2.0).ceil());
            let lengths = are_longer
                .iter()
                .map(|&is_longer| from(if is_longer { shortest } else { Lanes::default() }));
            let passes = trial
                .result(&[from(tried)].into_iter().chain(lengths).collect::<Vec<_>>())
                .may_be_true();
            for lane in 0..LANES {
                if has(passes, lane) {
                    least[lane] = tried[lane]
                } else {
                    most[lane] = least[lane].max(tried[lane] - 1.0)
                }
            }
        }
        for (length, most) in shortest.into_iter().zip(most) {
            if length >= SHORT {
                limit.share = limit.share.max((most + 0.5) / length);
            } else {
                limit.edits += (most as usize).saturating_sub(limit.for_longer(length as usize));
            }
        }
        if limit.share > MAX_SHARE {
            return None;
        }
    }
    Some(limit)
}
