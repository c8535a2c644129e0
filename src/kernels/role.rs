//! The two sides of a join by their role: the build side is held and indexed, and the probe side
//! streams past it. Either of the left and right inputs can have either role.

use std::ops::{Index, IndexMut};

/// The part that an input plays in the join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Build,
    Probe,
}

impl Role {
    pub fn other(self) -> Self {
        match self {
            Self::Build => Self::Probe,
            Self::Probe => Self::Build,
        }
    }
}

/// One value for each input.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PerRole<T> {
    pub build: T,
    pub probe: T,
}

impl<T> Index<Role> for PerRole<T> {
    type Output = T;

    fn index(&self, role: Role) -> &T {
        match role {
            Role::Build => &self.build,
            Role::Probe => &self.probe,
        }
    }
}

impl<T> IndexMut<Role> for PerRole<T> {
    fn index_mut(&mut self, role: Role) -> &mut T {
        match role {
            Role::Build => &mut self.build,
            Role::Probe => &mut self.probe,
        }
    }
}
