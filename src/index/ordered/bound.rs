//! One inequality between the two sides.

use crate::kernels::{PerRole, Role};

/// Where the broadcast key must lie, seen from the probe key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Direction {
    AtMost,
    AtLeast,
}

impl Direction {
    /// The key of this side that every key of the other satisfies.
    pub fn endless(self, role: Role) -> f64 {
        if (self == Self::AtMost) == (role == Role::Probe) {
            f64::INFINITY
        } else {
            f64::NEG_INFINITY
        }
    }
}

/// An inequality between a broadcast key and a probe key of the same type.
#[derive(Clone, Debug)]
pub(crate) struct Bound {
    pub keys: PerRole<usize>,
    pub direction: Direction,
    pub strict: bool,
    /// Whether a NULL on that side satisfies the bound, as an open end does.
    pub null_passes: PerRole<bool>,
}

impl Bound {
    /// Those on the start and on the end, if these are two opposed bounds on two keys.
    pub fn ends_of_range(bounds: &[Self]) -> Option<[&Self; 2]> {
        let [one, other] = bounds else { return None };
        let is_range = one.direction != other.direction && !one.shares_order_with(other);
        is_range.then_some(if one.direction == Direction::AtMost {
            [one, other]
        } else {
            [other, one]
        })
    }

    /// Whether there are some, and one order of the broadcast rows serves them all.
    pub fn share_one_order(bounds: &[Self]) -> bool {
        matches!(bounds, [first, others @ ..] if others.iter().all(|other| other.shares_order_with(first)))
    }

    /// Open ends give NULL a place in the order, which suits this bound alone.
    pub fn shares_order_with(&self, other: &Self) -> bool {
        let closed = |bound: &Self| bound.null_passes == PerRole::default();
        self.keys.build == other.keys.build && closed(self) && closed(other)
    }
}
