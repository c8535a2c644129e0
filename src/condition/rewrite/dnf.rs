//! Brings a predicate into disjunctive normal form, so that each branch can have its own index.
//!
//! ```text
//! p AND (q OR r)  ──►  [p, q], [p, r]
//! ```
//!
//! The full form can be exponentially large. An `OR` that would take it beyond [`MAX_BRANCHES`]
//! stays whole, as one test. Tests keep their order within a branch.

use crate::condition::predicate::Predicate;

/// Keeps planning and building quick, however long the condition.
pub(crate) const MAX_BRANCHES: usize = 16;

/// An `OR` of branches, each of which is an `AND` of tests.
pub(crate) type Branches = Vec<Vec<Predicate>>;

/// An `OR` for which `stays_whole` is true, or that would make too many branches, is one test.
pub(crate) fn branches(
    predicate: &Predicate,
    stays_whole: &mut dyn FnMut(&Predicate) -> bool,
) -> Branches {
    let whole = |predicate: &Predicate| vec![vec![predicate.clone()]];
    match predicate {
        Predicate::Any(parts) if parts.len() <= MAX_BRANCHES && !stays_whole(predicate) => {
            let all: Branches = parts.iter().flat_map(|part| branches(part, stays_whole)).collect();
            if all.len() <= MAX_BRANCHES {
                all
            } else {
                parts.iter().map(|part| part.clone().into_conjuncts()).collect()
            }
        }
        Predicate::All(parts) => parts.iter().fold(vec![vec![]], |earlier, part| {
            let own = Some(branches(part, stays_whole))
                .filter(|own| earlier.len() * own.len() <= MAX_BRANCHES);
            product(&earlier, &own.unwrap_or_else(|| whole(part)))
        }),
        other => whole(other),
    }
}

/// The branches of `first AND second`.
pub(crate) fn product(first: &Branches, second: &Branches) -> Branches {
    first
        .iter()
        .flat_map(|one| second.iter().map(move |other| [&one[..], other].concat()))
        .collect()
}
