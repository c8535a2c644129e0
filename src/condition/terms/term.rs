//! What a recogniser finds.

use std::any::Any;
use std::sync::Arc;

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
    Search(Arc<dyn IndexKind>),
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
