//! What a recogniser finds.

use crate::index::{Band, Bound, Equality, Field, Role, Shape};

#[derive(Clone)]
pub(crate) enum Term {
    /// A boolean key of one side.
    Filter(Role, usize),
    Equal(Equality),
    Field(Field),
    Bound(Bound),
    Band(Band),
    /// A term that needs an index to itself.
    Shape(Shape),
}

/// How the pairs that an index finds relate to a test's matches.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fit {
    Exact,
    /// They are a few more.
    Close,
    /// They may be far more.
    Loose,
}

pub(crate) struct Found {
    /// Each holds for every match.
    pub terms: Vec<Term>,
    pub fit: Fit,
}

impl Term {
    pub fn bound_count(&self) -> usize {
        match self {
            Self::Bound(_) => 1,
            Self::Band(band) => band.bound_count(),
            _ => 0,
        }
    }

    pub(super) fn exact(self) -> Found {
        self.exact_if(true)
    }

    pub(super) fn exact_if(self, is_exact: bool) -> Found {
        Found { terms: vec![self], fit: if is_exact { Fit::Exact } else { Fit::Close } }
    }
}
