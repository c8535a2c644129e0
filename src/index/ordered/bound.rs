//! One inequality between a build key and a probe key, such as `b.start <= p.time`.
//!
//! The ordered indexes take their conditions as lists of [`Bound`]s. The functions here recognise
//! the two lists that have special indexes: bounds on a single key, and the two ends of an
//! interval.

use crate::kernels::{PerRole, Role};

/// How the build key must compare with the probe key: `AtMost` is `build <= probe`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Direction {
    AtMost,
    AtLeast,
}

impl Direction {
    /// The infinite key for this side with which the bound holds for every key of the other side.
    pub fn endless(self, role: Role) -> f64 {
        if (self == Self::AtMost) == (role == Role::Probe) {
            f64::INFINITY
        } else {
            f64::NEG_INFINITY
        }
    }
}

/// An inequality between a build key and a probe key of the same type.
#[derive(Clone, Debug)]
pub(crate) struct Bound {
    pub keys: PerRole<usize>,
    pub direction: Direction,
    pub strict: bool,
    /// Whether a NULL on that side satisfies the bound, as an open end does.
    pub null_passes: PerRole<bool>,
}

impl Bound {
    /// If `bounds` describe an interval (two opposed bounds that do not share an order), returns
    /// the bound on its start and the bound on its end.
    pub fn ends_of_range(bounds: &[Self]) -> Option<[&Self; 2]> {
        let [one, other] = bounds else { return None };
        let is_range = one.direction != other.direction && !one.shares_order_with(other);
        is_range.then_some(if one.direction == Direction::AtMost {
            [one, other]
        } else {
            [other, one]
        })
    }

    /// Whether there is at least one bound, and one sort order of the build rows serves them all.
    pub fn share_one_order(bounds: &[Self]) -> bool {
        matches!(bounds, [first, others @ ..] if others.iter().all(|other| other.shares_order_with(first)))
    }

    /// Whether one sort order serves both bounds. A bound that NULL can satisfy shares with no
    /// other, because it puts NULLs at the end of the order that suits its own direction.
    pub fn shares_order_with(&self, other: &Self) -> bool {
        let closed = |bound: &Self| bound.null_passes == PerRole::default();
        self.keys.build == other.keys.build && closed(self) && closed(other)
    }
}
