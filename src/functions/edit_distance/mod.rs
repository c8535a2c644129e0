//! Indexes joins on DataFusion's `levenshtein`: any test that limits the distance between strings of
//! the two sides (`pass_join`), and the top k by it (`closest`).
//!
//! The test is solved for the distance by interval arithmetic, so its spelling does not matter. The
//! limit is a number of edits plus a share of the longer string's length, and no match exceeds it.
//!
//! ```text
//! levenshtein(a, b) < 3                                     2 edits
//! levenshtein(a, b) <= 0.2 * greatest(length(a), length(b)) about a fifth of the length
//! ```

mod closest;
mod pass_join;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use crate::kernels::value_type;
use crate::support::{BUILT_IN, IndexPlan, JoinSupport, Request, Sides, arguments, parts};
use closest::ClosestBuilder;
use pass_join::EditLimit;

/// Beyond these, too few pairs are ruled out to be worth an index.
const MAX_EDITS: f64 = 1e6;
const MAX_SHARE: f64 = 0.9;
/// Lengths below this are tried one by one, and longer ones in ranges that grow by `LENGTH_RATIO`.
const SHORT: f64 = 64.0;
const LENGTH_RATIO: f64 = 1.05;
/// The steps of the binary search for the greatest distance that may pass.
const HALVINGS: usize = 10;

#[derive(Debug)]
pub(crate) struct EditDistance;

impl JoinSupport for EditDistance {
    fn name(&self) -> &str {
        "edit_distance"
    }

    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        Ok(match request {
            Request::Term(term) => within(term, sides),
            Request::TopK { key, .. } => strings(sides.without_casts(&key.expr), sides)
                .filter(|_| !key.options.descending)
                .map(|[build, probe]| IndexPlan::new(vec![build], vec![probe], ClosestBuilder)),
        })
    }
}

/// The build side's and the probe side's string, if `distance` is the edit distance between them.
fn strings(distance: &PhysicalExprRef, sides: &Sides) -> Option<[PhysicalExprRef; 2]> {
    let [one, other] = arguments(distance, BUILT_IN.get("levenshtein")?)? else { return None };
    let (build, probe, _) = sides.opposed(one, other)?;
    let is_string = |key: &PhysicalExprRef| {
        key.data_type(sides.schema()).is_ok_and(|own| value_type(&own).is_string())
    };
    (is_string(build) && is_string(probe)).then(|| [build.clone(), probe.clone()])
}

fn within(term: &PhysicalExprRef, sides: &Sides) -> Option<IndexPlan> {
    let limited = parts(term).into_iter().filter_map(|distance| {
        let keys = strings(distance, sides)?;
        let mut most = sides.limits(term, distance)?.greatest().floor().max(0.0);
        if most > MAX_EDITS {
            return Some((by_length(term, distance, &keys, sides)?, keys, false));
        }
        let solver = sides.solver(term, &[distance])?;
        if most > 0.0 && solver.may_pass(&[[(most, most)]]) == [false] {
            most -= 1.0;
        }
        let limit = EditLimit { edits: most as usize, share: 0.0 };
        Some((limit, keys, solver.surely_passes(&[(0.0, most)])))
    });
    let (limit, [build, probe], is_exact) =
        limited.take(4).min_by_key(|(limit, ..)| limit.for_longer(SHORT as usize))?;
    Some(IndexPlan::new(vec![build], vec![probe], limit).exact(is_exact))
}

/// Finds the greatest distance that may pass for each length of the longer string, and fits a limit
/// above all of them. Long strings come first and set the share. Short ones then add edits.
fn by_length(
    term: &PhysicalExprRef,
    distance: &PhysicalExprRef,
    strings: &[PhysicalExprRef],
    sides: &Sides,
) -> Option<EditLimit> {
    let measured = |expr| {
        let length = BUILT_IN.get("character_length")?;
        let [text] = arguments(sides.without_casts(expr), length)? else { return None };
        strings.iter().position(|own| sides.without_casts(own) == sides.without_casts(text))
    };
    let is_longer = |expr| match BUILT_IN.get("greatest").and_then(|own| arguments(expr, own)) {
        Some([one, other]) => measured(one).zip(measured(other)).is_some_and(|(a, b)| a != b),
        _ => false,
    };
    let mut lengths = parts(term);
    lengths.retain(|&part| is_longer(part) || measured(part).is_some());
    let variables = [&[distance], &lengths[..]].concat();
    let solver = sides.solver(term, &variables).filter(|_| !lengths.is_empty())?;
    let are_longer: Vec<bool> = lengths.iter().map(|&length| is_longer(length)).collect();

    let next = |&length: &f64| {
        Some(if length < SHORT { length + 1.0 } else { (length * LENGTH_RATIO).ceil() })
    };
    let starts = std::iter::successors(Some(1.0), next);
    let starts = Vec::from_iter(starts.take_while(|&length| length <= i32::MAX.into()));
    let mut cases = Vec::from_iter(starts.iter().map(|shortest| {
        let longest = next(shortest).unwrap_or(*shortest) - 1.0;
        let of_length = |&is_longer: &bool| (if is_longer { *shortest } else { 0.0 }, longest);
        Vec::from_iter([(0.0, longest)].into_iter().chain(are_longer.iter().map(of_length)))
    }));
    // This is a binary search for each range of lengths. No distance above its end passes.
    let mut searches = Vec::from_iter(cases.iter().map(|case| case[0]));
    for _ in 0..HALVINGS {
        for (case, (least, most)) in cases.iter_mut().zip(&searches) {
            case[0].0 = ((least + most) / 2.0).ceil();
        }
        let outcomes = cases.iter().map(|case| case[0].0).zip(solver.may_pass(&cases));
        for ((least, most), (tried, passes)) in searches.iter_mut().zip(outcomes) {
            if passes { *least = tried } else { *most = least.max(tried - 1.0) }
        }
    }
    let mut limit = EditLimit { edits: 0, share: 0.0 };
    for (length, (_, most)) in starts.into_iter().zip(searches).rev() {
        if length >= SHORT {
            limit.share = limit.share.max((most + 0.5) / length);
        } else {
            limit.edits += (most as usize).saturating_sub(limit.for_longer(length as usize));
        }
    }
    (limit.share <= MAX_SHARE).then_some(limit)
}
