//! What a recogniser makes of a test: terms that an index can search for, and how exact they are.
//!
//! Every match of the test satisfies all its terms. Unless they are exact, the pairs that the index
//! finds must still be checked. Terms refer to their keys by *slot*, the number of an expression of
//! one side.

use std::any::Any;
use std::sync::Arc;

use crate::index::{Band, Bound, Equality, IndexKind, MaskedKey};
use crate::kernels::Role;

#[derive(Clone)]
pub(crate) enum Term {
    /// A test of one side alone, as the slot of a boolean key.
    Filter(Role, usize),
    Equal(Equality),
    MaskedKey(MaskedKey),
    Bound(Bound),
    Band(Band),
    /// A term that needs an index to itself.
    Search(Arc<dyn IndexKind>),
}

/// How the pairs that an index finds compare with a test's matches.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exactness {
    /// The index finds the matches and nothing else.
    Exact,
    /// The index finds a few more pairs.
    Lossy,
    /// The index may find far more pairs.
    Weak,
}

pub(crate) struct Recognised {
    /// Each of these holds for every match.
    pub terms: Vec<Term>,
    pub exactness: Exactness,
}

impl Term {
    pub fn search(kind: impl IndexKind) -> Self {
        Self::Search(Arc::new(kind))
    }

    pub fn search_as<Kind: IndexKind>(&self) -> Option<&Kind> {
        let Self::Search(kind) = self else { return None };
        (kind.as_ref() as &dyn Any).downcast_ref()
    }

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
