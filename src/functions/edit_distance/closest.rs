//! Finds each probe row's top k build strings by Levenshtein distance.
//!
//! First the index of `pass_join.rs` gives every string within two edits. A probe row that has
//! fewer than k of those then scans its whole group (the build rows with its equality keys).
//!
//! The scan gets a lower bound for 32 strings at a time from Myers' bit-parallel algorithm, and
//! computes the exact distance only where the bound can beat the k-th best so far. To fit SIMD
//! lanes, characters are merged into 32 classes, which can only lower a distance. A build string is
//! also cut to 32 characters, and the number cut off is subtracted from its bound.

use std::ops::Range;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::common::Result;
use rapidfuzz::distance::levenshtein::BatchComparator;

use super::pass_join::{EditLimit, PassJoin, Scratch};
use crate::kernels::{TopKHeap, vec_bytes, vectorised};
use crate::support::{BuildRows, BuildSize, Cursor, Index, IndexBuilder, ProbeRows};

/// The distance up to which the first phase finds strings.
const NEAR: EditLimit = EditLimit { edits: 2, share: 0.0 };
/// The number of strings in a block.
const WIDTH: usize = 32;
const CLASSES: usize = 32;
/// How many of a build string's first characters take part in the lower bound.
const BITS: usize = u32::BITS as usize;

fn class(character: char) -> usize {
    character as usize % CLASSES
}

/// The bit vectors of `WIDTH` build strings, one string in each lane.
struct MyersBlock {
    /// For each class and string, a bit for each offset that holds a character of that class.
    places: [[u32; WIDTH]; CLASSES],
    /// For each string, a bit for each offset that holds any character.
    all_places: [u32; WIDTH],
    /// For each string, the number of characters beyond the first `BITS`.
    cut_off: [u32; WIDTH],
}

impl MyersBlock {
    /// A lower bound on each string's distance from the probe text, which is given as its classes.
    #[inline(always)]
    fn least_distances(&self, classes: &[u8]) -> [u32; WIDTH] {
        // These are the +1 and -1 vertical deltas of the distance matrix, Myers' Pv and Mv.
        let (mut rises, mut falls) = ([u32::MAX; WIDTH], [0u32; WIDTH]);
        for &class in classes {
            let equal = &self.places[class as usize % CLASSES];
            for lane in 0..WIDTH {
                let (equal, up, down) = (equal[lane], rises[lane], falls[lane]);
                let same = ((equal & up).wrapping_add(up) ^ up) | equal | down;
                let (grows, shrinks) = ((down | !(same | up)) << 1 | 1, (same & up) << 1);
                (rises[lane], falls[lane]) = (shrinks | !(same | grows), same & grows);
            }
        }
        for lane in 0..WIDTH {
            let count = |bits: u32| (bits & self.all_places[lane]).count_ones();
            let distance = classes.len() as u32 + count(rises[lane]) - count(falls[lane]);
            rises[lane] = distance.saturating_sub(self.cut_off[lane]);
        }
        rises
    }
}

struct Closest {
    near: PassJoin,
    blocks: Vec<MyersBlock>,
}

#[derive(Debug)]
pub(super) struct ClosestBuilder;

impl IndexBuilder for ClosestBuilder {
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        NEAR.peak_bytes(size) + size.rows * size_of::<MyersBlock>() / WIDTH
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let Some(near) = PassJoin::build(NEAR, rows)? else { return Ok(None) };
        let texts = &near.texts;
        let block = |first: usize| {
            let mut block = MyersBlock {
                places: [[0; WIDTH]; CLASSES],
                all_places: [0; WIDTH],
                cut_off: [0; WIDTH],
            };
            for (lane, text) in
                texts.slice(first, WIDTH.min(texts.len() - first)).iter().enumerate()
            {
                let mut characters = text.unwrap_or("").chars();
                for (place, character) in characters.by_ref().take(BITS).enumerate() {
                    block.places[class(character)][lane] |= 1 << place;
                    block.all_places[lane] |= 1 << place;
                }
                block.cut_off[lane] = characters.count() as u32;
            }
            block
        };
        let blocks = (0..texts.len()).step_by(WIDTH).map(block).collect();
        Ok(Some(Box::new(Closest { near, blocks })))
    }
}

impl Closest {
    /// Fills the heap with the closest strings among `rows` that the first phase left out.
    #[inline(always)]
    fn scan(&self, text: &str, rows: Range<usize>, heap: &mut TopKHeap) {
        let classes: Vec<u8> = text.chars().map(|character| class(character) as u8).collect();
        let comparator = BatchComparator::new(text.chars());
        for number in rows.start / WIDTH..rows.end.div_ceil(WIDTH) {
            let (least, limit) = (self.blocks[number].least_distances(&classes), heap.limit.ceil());
            if least.iter().fold(true, |all, &least| all & (least >= limit as u32)) {
                continue;
            }
            for (row, least) in (number * WIDTH..).zip(least) {
                if !rows.contains(&row) || f64::from(least) >= heap.limit {
                    continue;
                }
                let distance = comparator.distance(self.near.texts.value(row).chars()) as f64;
                if distance > NEAR.edits as f64 && distance < heap.limit {
                    heap.add(distance, distance, row as u32);
                }
            }
        }
    }
}

impl Index for Closest {
    fn bytes(&self) -> usize {
        self.near.bytes() + vec_bytes(&self.blocks)
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let (texts, k, with_ties) =
            (rows.keys()[0].as_string_view().clone(), rows.k(), rows.with_ties());
        let (mut scratch, mut heap) = (Scratch::default(), TopKHeap::default());
        Ok(rows.for_each(move |row, group, out| {
            let (text, mut count) = (texts.value(row), 0);
            self.near.find(text, group, &mut scratch, |found| {
                out.push(row, found);
                count += 1;
                true
            });
            if count < k {
                heap.start(k - count, with_ties);
                vectorised(
                    #[inline(always)]
                    || self.scan(text, group.rows(), &mut heap),
                );
                heap.drain(|found| out.push(row, found));
            }
            Ok(())
        }))
    }
}
