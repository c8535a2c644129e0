//! Multiplies out `AND` and `OR`, into alternatives that can each be indexed.

use crate::condition::predicate::Predicate;

/// Keeps planning and building quick, however long the condition.
pub(crate) const MAX_BRANCHES: usize = 16;

/// The tests of each alternative.
pub(crate) type Branches = Vec<Vec<Predicate>>;

/// An `OR` that `stays_whole`, or that would make too many alternatives, counts as one test.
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

pub(crate) fn product(first: &Branches, second: &Branches) -> Branches {
    first
        .iter()
        .flat_map(|one| second.iter().map(move |other| [&one[..], other].concat()))
        .collect()
}
