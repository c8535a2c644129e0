//! Recognises the terms that an index can search for, however they are spelled.

mod band;
mod comparison;
mod edit_distance;
pub(super) mod spelling;
mod term;
mod text;

use term::Found;
pub(super) use term::Term;

use super::predicate::Predicate;
use super::scope::{Reads, Scope, Slots};

/// Adds to `keys` only if it succeeds.
pub(super) fn recognise(conjunct: &Predicate, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let reads = conjunct.reads(scope);
    if let Some(role) = reads.role() {
        return Some(Term::Filter(role, keys.add(role, &conjunct.to_expr())).exact());
    }
    match conjunct {
        _ if reads == Reads::Opaque => None,
        Predicate::Leaf(expr) => comparison::recognise(expr, scope, keys)
            .or_else(|| text::recognise(expr, scope, keys))
            .or_else(|| edit_distance::recognise(expr, scope, keys))
            .or_else(|| band::recognise(expr, scope, keys)),
        Predicate::Any(parts) => comparison::open_ended(parts, scope, keys),
        Predicate::All(_) | Predicate::NotTrue(_) => None,
    }
}
