//! A packed R-tree: it is built once, with full nodes, and finds boxes by overlap or by distance.
//!
//! [`arrange`] orders the boxes top down, by splitting at a median of the longest axis as a k-d tree
//! does. Consecutive boxes then share a node. A node keeps its children's boxes as 32-bit floats,
//! rounded outwards, one axis after another, so that one SIMD comparison tests all of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use datafusion::common::Result;

use super::segments::Bounds;
use crate::kernels::{Workers, vec_bytes};

const FANOUT: usize = 8;
/// Marks a child that is a box, and not a node.
const IS_LEAF: u32 = 1 << 31;
/// The most boxes in one forest.
pub(super) const MAX_BOXES: usize = IS_LEAF as usize - 1;
/// How many boxes are looked at to choose the axis of a split.
const SAMPLED: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Narrow<const D: usize> {
    min: [f32; D],
    max: [f32; D],
}

impl<const D: usize> From<Bounds<D>> for Narrow<D> {
    fn from(Bounds { min, max }: Bounds<D>) -> Self {
        Self {
            min: min.map(|end| (end as f32).next_down()),
            max: max.map(|end| (end as f32).next_up()),
        }
    }
}

/// Sorts boxes so that those that will share a node lie close together.
pub(super) fn arrange<const D: usize>(
    items: &mut [(Narrow<D>, u32)],
    workers: &Workers,
) -> Result<()> {
    if items.len() <= FANOUT {
        return Ok(());
    }
    let spread = |axis: usize| {
        let some =
            items.iter().step_by(items.len().div_ceil(SAMPLED)).map(|(own, _)| own.min[axis]);
        some.clone().fold(f32::MIN, f32::max) - some.fold(f32::MAX, f32::min)
    };
    let spreads: [f32; D] = std::array::from_fn(spread);
    let axis = (0..D).max_by(|&one, &other| spreads[one].total_cmp(&spreads[other])).unwrap_or(0);
    // The split falls between two whole subtrees.
    let subtree = FANOUT.pow((items.len() - 1).ilog(FANOUT));
    let middle = items.len().div_ceil(subtree) / 2 * subtree;
    items.select_nth_unstable_by_key(middle, |(own, _)| {
        let bits = (own.min[axis] + own.max[axis]).to_bits() as i32;
        bits ^ ((bits >> 31) as u32 >> 1) as i32
    });
    let (lower, upper) = items.split_at_mut(middle);
    if lower.len() < 1 << 12 {
        return arrange(lower, workers).and_then(|()| arrange(upper, workers));
    }
    workers
        .for_rows(lower.len())
        .join(|own| arrange(lower, own), |own| arrange(upper, own))
        .map(drop)
}

/// An unused slot has NaN for its box, which meets nothing.
struct Node<const D: usize> {
    min: [[f32; FANOUT]; D],
    max: [[f32; FANOUT]; D],
    first_child: u32,
}

impl<const D: usize> Node<D> {
    #[inline(always)]
    fn bounds(&self, slot: usize) -> Bounds<D> {
        Bounds {
            min: self.min.map(|own| own[slot].into()),
            max: self.max.map(|own| own[slot].into()),
        }
    }

    /// A bit for each child that meets the window.
    #[inline(always)]
    fn meeting(&self, window: &Narrow<D>) -> u32 {
        let mut bits: [u32; FANOUT] = std::array::from_fn(|slot| 1 << slot);
        for axis in 0..D {
            for (slot, bit) in bits.iter_mut().enumerate() {
                let meets = (self.min[axis][slot] <= window.max[axis])
                    & (window.min[axis] <= self.max[axis][slot]);
                *bit &= 0_u32.wrapping_sub(meets.into());
            }
        }
        bits.iter().fold(0, |all, bit| all | bit)
    }
}

/// Any number of trees. Their boxes are numbered in the order in which they were added.
#[derive(Default)]
pub(super) struct Forest<const D: usize = 2> {
    nodes: Vec<Node<D>>,
    boxes: u32,
}

impl<const D: usize> Forest<D> {
    pub const BYTES_PER_BOX: usize = size_of::<Node<D>>().div_ceil(FANOUT - 1);

    /// Adds a tree of at least one box, and returns its root.
    pub fn add(&mut self, boxes: impl ExactSizeIterator<Item = Narrow<D>>) -> u32 {
        let (first, count) = (self.boxes, boxes.len());
        self.boxes += count as u32;
        self.nodes.reserve(count / (FANOUT - 1) + 1);
        let mut level = self.add_level(boxes, first | IS_LEAF);
        while level.len() > 1 {
            let first = (self.nodes.len() - level.len()) as u32;
            level = self.add_level(level.into_iter(), first);
        }
        self.nodes.len() as u32 - 1
    }

    /// Returns the boxes of the new nodes.
    fn add_level(&mut self, boxes: impl Iterator<Item = Narrow<D>>, first: u32) -> Vec<Narrow<D>> {
        let start = self.nodes.len();
        for (nth, own) in boxes.enumerate() {
            if nth % FANOUT == 0 {
                let unused = [[f32::NAN; FANOUT]; D];
                self.nodes.push(Node { min: unused, max: unused, first_child: first + nth as u32 });
            }
            let node = &mut self.nodes[start + nth / FANOUT];
            for axis in 0..D {
                node.min[axis][nth % FANOUT] = own.min[axis];
                node.max[axis][nth % FANOUT] = own.max[axis];
            }
        }
        let hull = |node: &Node<D>| Narrow {
            min: node.min.map(|ends| ends.into_iter().fold(f32::INFINITY, f32::min)),
            max: node.max.map(|ends| ends.into_iter().fold(f32::NEG_INFINITY, f32::max)),
        };
        self.nodes[start..].iter().map(hull).collect()
    }

    /// Calls `test` with the number and the bounds of boxes that may meet the window, until it
    /// returns true.
    #[inline(always)]
    pub fn any(
        &self,
        root: u32,
        window: Bounds<D>,
        mut test: impl FnMut(usize, Bounds<D>) -> bool,
    ) -> bool {
        // Rounding is monotone and the boxes are floats already, so the window needs no margin.
        let window =
            Narrow { min: window.min.map(|end| end as f32), max: window.max.map(|end| end as f32) };
        // Each level keeps its first child, and a bit for each child that is still to be visited.
        let (mut levels, mut depth) = ([(root, 1_u32); 12], 0);
        loop {
            let (first, pending) = &mut levels[depth];
            if *pending == 0 {
                let Some(above) = depth.checked_sub(1) else { return false };
                depth = above;
                continue;
            }
            let node = &self.nodes[(*first + pending.trailing_zeros()) as usize];
            *pending &= *pending - 1;
            let mut meeting = node.meeting(&window);
            if node.first_child & IS_LEAF == 0 {
                depth += usize::from(*pending != 0);
                levels[depth] = (node.first_child, meeting);
                continue;
            }
            while meeting != 0 {
                let slot = meeting.trailing_zeros() as usize % FANOUT;
                if test((node.first_child & !IS_LEAF) as usize + slot, node.bounds(slot)) {
                    return true;
                }
                meeting &= meeting - 1;
            }
        }
    }

    /// The boxes by increasing distance from `query`, with that distance and their bounds. This is
    /// the best-first search of Hjaltason and Samet.
    pub fn nearest_first(
        &self,
        root: u32,
        query: Bounds<D>,
    ) -> impl Iterator<Item = (f64, usize, Bounds<D>)> {
        // An entry is the bits of a distance, which order as it does, and then a node and a slot.
        let mut queue = BinaryHeap::with_capacity(64);
        let mut opened = Some(root);
        std::iter::from_fn(move || {
            loop {
                if let Some(number) = opened.take() {
                    let node = &self.nodes[number as usize];
                    for slot in (0..FANOUT).filter(|&slot| !node.min[0][slot].is_nan()) {
                        let distance = node.bounds(slot).distance(&query).to_bits();
                        queue.push(Reverse(
                            u128::from(distance) << 64 | u128::from(number) << 8 | slot as u128,
                        ));
                    }
                }
                let Reverse(entry) = queue.pop()?;
                let (node, slot) =
                    (&self.nodes[(entry >> 8) as u32 as usize], entry as usize % FANOUT);
                let child = node.first_child + slot as u32;
                if child & IS_LEAF != 0 {
                    let distance = f64::from_bits((entry >> 64) as u64);
                    return Some((distance, (child & !IS_LEAF) as usize, node.bounds(slot)));
                }
                opened = Some(child);
            }
        })
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.nodes)
    }
}
