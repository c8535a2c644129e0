//! What a recogniser finds.

use crate::index::{Band, Bound, Equality, Role, Shape};

pub(crate) enum Term {
    /// A boolean key of one side.
    Filter(Role, usize),
    Equal(Equality),
    Bound(Bound),
    Band(Band),
    /// A term that needs an index to itself.
    Shape(Shape),
}

pub(crate) struct Found {
    pub term: Term,
    /// Whether the index finds the term's matches and no other pairs.
    pub is_exact: bool,
}

impl Term {
    pub(super) fn exact(self) -> Found {
        Found { term: self, is_exact: true }
    }

    pub(super) fn superset(self) -> Found {
        Found { term: self, is_exact: false }
    }
}
