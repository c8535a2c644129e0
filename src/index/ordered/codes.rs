//! Ordered keys as small integers.

use super::bound::Direction;
use crate::native::map_in_place;

/// Codes from `0` to `top`, one for each row of a side.
///
/// The interval index and the box tree take several of these for each side, and find
/// the pairs where every broadcast code is at most the probe's.
pub(in crate::index) struct Codes {
    pub values: Vec<u64>,
    pub top: u64,
}

impl Codes {
    /// Turns "at least" into "at most".
    pub fn face(&mut self, direction: Direction) {
        let top = self.top;
        if direction == Direction::AtLeast {
            map_in_place(&mut self.values, move |code| top - code);
        }
    }
}
