//! Takes sixteen keys in about their order, without sorting them.

use std::hint::black_box;

use crate::intervals::{LANES, Lanes, Mask, each_lane};
use crate::kernels::least_step;

/// A node's children, to be taken in about the order of their least keys.
#[derive(Clone, Default)]
#[repr(C, align(32))]
pub(crate) struct ChildQueue {
    pub least: Lanes,
    /// Each is a key cut to 28 bits, and then its lane. So the least is found without a search.
    priorities: [u32; LANES],
    /// The least ticket that is left.
    next: u32,
    /// The first child's node, or in a leaf its position.
    pub first: u32,
}

const LANE_BITS: u32 = LANES as u32 - 1;

/// Each lane's number. Knowing them, the compiler would treat some lanes apart, at great cost.
#[inline(always)]
fn lanes() -> &'static [u32; LANES] {
    black_box(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15])
}

/// Keeps the order of the keys, though it makes close ones equal.
#[inline(always)]
fn priority(key: f32) -> u32 {
    let bits = (key + 0.0).to_bits();
    (bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)) & !LANE_BITS
}

/// The lanes of keys that are not negative. No more than sixteen may be taken.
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
        // The ticket of a child that cannot match is above all others.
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

    #[inline(always)]
    fn skip_to(&mut self, least: u32) {
        self.next = least.saturating_add(least_step(&self.priorities, least));
    }

    /// The next child whose key may be below the limit.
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
