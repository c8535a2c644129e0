//! What a recogniser finds.

use crate::index::{Band, Bound, Equality, IndexKind, MaskedKey};
use crate::kernels::Role;

#[derive(Clone)]
pub(crate) enum Term {
    /// A boolean key of one side.
    Filter(Role, usize),
    Equal(Equality),
    MaskedKey(MaskedKey),
    Bound(Bound),
    Band(Band),
    /// A term that needs an index to itself.
    IndexKind(IndexKind),
}

/// How the pairs that an index finds relate to a test's matches.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exactness {
    Exact,
    /// They are a few more.
    Lossy,
    /// They may be far more.
    Weak,
}

pub(crate) struct Recognised {
    /// Each holds for every match.
    pub terms: Vec<Term>,
    pub exactness: Exactness,
}

impl Term {
    pub fn bound_count(&self) -> usize {
        match self {
            Self::Bound(_) => 1,
            Self::Band(band) => band.bound_count(),
            _ => 0,
        }
    }

    pub fn exact(self) -> Recognised {
        self.exact_if(true)
    }

    pub fn exact_if(self, is_exact: bool) -> Recognised {
        Recognised {
            terms: vec![self],
            exactness: if is_exact { Exactness::Exact } else { Exactness::Lossy },
        }
    }
}
