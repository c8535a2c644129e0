//! One layer of the augmented interval list: intervals in the order of their starts, with a rank
//! index over the running maximum of their ends.
//!
//! Starts and ends are 64-bit *words* that combine the equality group and the key. Each is shifted
//! to the top of its 64 bits and split into 32-bit halves, and ends are complemented, so that both
//! tests read "at most the limit". One vector comparison then tests a window of eight intervals. A
//! scan reads the lower halves only if an upper half equals that of its limit.

use crate::kernels::{RankIndex, vec_bytes};

/// Rows that are tested together, without a branch between them.
pub(crate) const WINDOW: usize = 8;

/// One half of a start and the same half of the complemented end. They are signed for the sake of
/// vector comparisons.
pub(crate) type PackedEnds = [i32; 2];

/// Shifts starts and ends to the top of 64 bits, so that their upper halves decide most
/// comparisons.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scale {
    /// The greatest start, and one more than the greatest end.
    greatest: [u64; 2],
    /// The left shifts for starts and for ends.
    lifts: [u32; 2],
}

impl Scale {
    /// Takes the greatest start and the greatest end. Neither may be `u64::MAX`.
    pub fn new([start, end]: [u64; 2]) -> Self {
        Self {
            greatest: [start, end + 1],
            lifts: [start, end].map(|word| (word + 1).leading_zeros()),
        }
    }

    pub fn has_lower_halves(&self) -> bool {
        self.lifts.iter().any(|&lift| lift < u32::BITS)
    }

    /// The upper halves of an interval, then its lower halves.
    #[inline(always)]
    pub fn halves(&self, start: u64, end: u64) -> [PackedEnds; 2] {
        let (start, end) = (start << self.lifts[0], !(end << self.lifts[1]));
        let signed = |half: u64| half as i32 ^ i32::MIN;
        [[signed(start >> u32::BITS), signed(end >> u32::BITS)], [signed(start), signed(end)]]
    }

    /// The halves of a probe row's limits: the latest start and the earliest end that match.
    #[inline(always)]
    pub fn limits(&self, start: u64, end: u64) -> [PackedEnds; 2] {
        self.halves(start.min(self.greatest[0]), end.min(self.greatest[1]))
    }

    /// The start for padding rows, which match nothing and stop every scan.
    pub fn past_all(&self) -> u64 {
        self.greatest[0] + 1
    }
}

pub(crate) struct Layer {
    pub first_position: usize,
    /// The upper halves of each interval, followed by one window of padding.
    pub upper: Vec<PackedEnds>,
    /// The lower halves likewise. Empty if the upper halves hold all the bits.
    pub lower: Vec<PackedEnds>,
    /// Indexes the running maximum of the ends, taken after every `stride` rows.
    pub rank_index: RankIndex,
    pub stride: u32,
    /// Whether the ends are in order too, so that the matches of a probe are consecutive.
    pub is_monotone: bool,
}

impl Layer {
    /// Whether a row starts early enough, and whether it ends late enough.
    #[inline(always)]
    pub fn test(&self, at: usize, [upper, lower]: &[PackedEnds; 2]) -> [bool; 2] {
        let (own_upper, own_lower) = (self.upper[at], self.lower.get(at).unwrap_or(lower));
        let whole = |upper: i32, lower: i32| {
            (i64::from(upper) << u32::BITS) | i64::from((lower ^ i32::MIN) as u32)
        };
        let passes =
            |end: usize| whole(own_upper[end], own_lower[end]) <= whole(upper[end], lower[end]);
        [passes(0), passes(1)]
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.upper) + vec_bytes(&self.lower) + self.rank_index.bytes()
    }
}
