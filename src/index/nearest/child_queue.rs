//! Yields 16 keys in about ascending order, without sorting them.
//!
//! A search usually takes only the first few children of a node, so this is a lazy selection sort.
//! Each key becomes a 32-bit priority, and one SIMD minimum finds both the next key and its lane:
//!
//! ```text
//! priority = top 28 bits of the key as an f32 | 4 bits of lane number
//! ```
//!
//! Close keys may come out of order. That costs only time, since pruning compares the full keys.

use std::hint::black_box;

use crate::intervals::{LANES, Lanes, Mask, each_lane};
use crate::kernels::least_step;

/// A node's children, to be taken in about the order of their least keys.
#[derive(Clone, Default)]
#[repr(C, align(32))]
pub(crate) struct ChildQueue {
    pub least: Lanes,
    /// The priority of each lane.
    priorities: [u32; LANES],
    /// The least priority that has not been taken.
    next: u32,
    /// The first child's node, or in a leaf its position.
    pub first: u32,
}

const LANE_BITS: u32 = LANES as u32 - 1;

/// Each lane's number, hidden from the optimiser. With known constants it would treat some lanes
/// separately, which is much slower.
#[inline(always)]
fn lanes() -> &'static [u32; LANES] {
    black_box(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15])
}

/// Maps a key to an integer that keeps its order, with the lane bits clear. Close keys become
/// equal, and adding 0.0 turns -0.0 into 0.0.
#[inline(always)]
fn priority(key: f32) -> u32 {
    let bits = (key + 0.0).to_bits();
    (bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)) & !LANE_BITS
}

/// Yields the lanes in about the order of their keys, which must not be negative. The iterator
/// never ends, so the caller must take at most 16.
#[inline(always)]
pub(crate) fn approximately_sorted(keys: &Lanes) -> impl Iterator<Item = usize> + use<> {
    let (narrow, lanes, mut next) = (
        each_lane(
            #[inline(always)]
            |lane| keys[lane] as f32,
        ),
        lanes(),
        0,
    );
    let priorities = each_lane(
        #[inline(always)]
        |lane| narrow[lane].to_bits() & !LANE_BITS | lanes[lane],
    );
    std::iter::repeat_with(
        #[inline(always)]
        move || {
            next += least_step(&priorities, next) + 1;
            ((next - 1) & LANE_BITS) as usize
        },
    )
}

impl ChildQueue {
    #[inline(always)]
    pub fn set(&mut self, least: &Lanes, children: Mask) {
        let closed = u32::from(!children);
        self.least = *least;
        let (keys, lanes) = (
            each_lane(
                #[inline(always)]
                |lane| least[lane] as f32,
            ),
            lanes(),
        );
        // A lane outside `children` gets `u32::MAX`, so it is never taken.
        self.priorities = each_lane(
            #[inline(always)]
            |lane| {
                priority(keys[lane])
                    | lanes[lane]
                    | 0u32.wrapping_sub(closed >> (lanes[lane] & 31) & 1)
            },
        );
        self.skip_to(0);
    }

    /// Sets `next` to the least priority at or above `least`, or to `u32::MAX` if there is none.
    #[inline(always)]
    fn skip_to(&mut self, least: u32) {
        self.next = least.saturating_add(least_step(&self.priorities, least));
    }

    /// Takes the next child whose lower bound is below `limit`.
    #[inline(always)]
    pub fn take(&mut self, limit: f64) -> Option<usize> {
        let last = priority(limit as f32) | LANE_BITS;
        while self.next <= last {
            let lane = (self.next & LANE_BITS) as usize;
            self.skip_to(self.next + 1);
            if self.least[lane] < limit {
                return Some(lane);
            }
        }
        None
    }
}
