//! Recognises the terms that an index can search for, however they are spelled.

mod band;
mod comparison;
mod edit_distance;
mod spelling;
mod text;

use super::scope::Reads;
use super::{Predicate, Scope, Slots};
use crate::index::{Band, Bound, Equality, Role, Shape};

pub(super) enum Term {
    /// A boolean key of one side.
    Filter(Role, usize),
    Equal(Equality),
    Bound(Bound),
    Band(Band),
    /// A term that needs an index to itself.
    Shape(Shape),
}

pub(super) struct Found {
    pub term: Term,
    /// Whether the index finds the term's matches and no other pairs.
    pub is_exact: bool,
}

impl Term {
    fn exact(self) -> Found {
        Found { term: self, is_exact: true }
    }

    fn superset(self) -> Found {
        Found { term: self, is_exact: false }
    }
}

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
