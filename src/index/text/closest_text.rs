//! Finds each probe row's top k build strings by Levenshtein distance.
//!
//! First the index of `edit_distance.rs` emits every string within two edits. A probe row that has
//! fewer than k of those then scans its whole group (the build rows with its equality keys).
//!
//! The scan gets a lower bound for 32 strings at a time from Myers' bit-parallel algorithm, and
//! computes the exact distance only where the bound can beat the k-th best so far. To fit SIMD
//! lanes, characters are merged into 32 classes, which can only lower a distance. A build string is
//! also cut to 32 characters, and the number cut off is subtracted from its bound.

use std::ops::Range;
use std::slice::from_ref;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, StringViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use rapidfuzz::distance::levenshtein::BatchComparator;

use super::edit_distance::EditDistance;
use super::edit_distance::EditLimit;
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::index::top_k_heap::TopKHeap;
use crate::kernels::Role;
use crate::kernels::{GroupOffsets, KeyBatch, PerRole, Workers, strings, vec_bytes, vectorised};

/// The distance up to which the first phase finds strings.
const NEAR: EditLimit = EditLimit { edits: 2, share: 0.0 };
/// The number of strings in a block.
const WIDTH: usize = 32;
const CLASSES: usize = 32;
/// How many of a build string's first characters take part in the lower bound.
const BITS: usize = u32::BITS as usize;
/// The distance that stands for NULL, which sorts last.
const OF_NULL: f64 = 1e18;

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
    probe_key: usize,
    near: Box<dyn JoinIndex>,
    offsets: GroupOffsets,
    texts: StringViewArray,
    blocks: Vec<MyersBlock>,
}

/// The index kind for the top k by the edit distance between the two keys.
#[derive(Debug)]
pub(crate) struct ClosestText(pub PerRole<usize>);

impl IndexKind for ClosestText {
    fn name(&self) -> &'static str {
        "edit_distance"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        vec![self.0[role]]
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(160 + NEAR.peak_bytes(0).0)
    }

    fn knows_order(&self) -> bool {
        true
    }

    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self(keys) = *self;
        let mut order = vec![];
        let offsets = GroupOffsets::sort(&source.groups, source.group_count, &mut order);
        let texts =
            take(&strings(&source.column(keys.build))?, &UInt32Array::from(order.clone()), None)?;
        let in_order = BuildKeys {
            batches: vec![KeyBatch { rows: order.len(), columns: vec![Arc::clone(&texts)] }],
            groups: order.iter().map(|&row| source.groups[row as usize]).collect(),
            ..source
        };
        let near = EditDistance { keys: PerRole { build: 0, ..keys }, limit: NEAR };
        let (near, _) = near.build(in_order, workers)?;
        let texts = texts.as_string_view().clone();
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
        Ok((Box::new(Closest { probe_key: keys.probe, near, offsets, texts, blocks }), order))
    }
}

impl JoinIndex for Closest {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(NearThenFar {
            index: self,
            texts: strings(from_ref(&keys.columns[self.probe_key]))?,
            ranges: self.offsets.ranges(&groups),
            found: vec![0; keys.rows],
            near: Some(self.near.cursor(keys, groups)?),
            next_row: 0,
            heap: TopKHeap::default(),
        }))
    }

    fn name(&self) -> &'static str {
        "edit_distance"
    }

    fn bytes(&self) -> usize {
        self.near.bytes() + self.offsets.bytes() + vec_bytes(&self.blocks)
    }
}

struct NearThenFar<'a> {
    index: &'a Closest,
    texts: StringViewArray,
    ranges: Vec<Range<u32>>,
    /// How many strings the first phase has found for each probe row.
    found: Vec<usize>,
    /// The cursor of the first phase, until it ends.
    near: Option<Box<dyn Cursor + 'a>>,
    next_row: usize,
    heap: TopKHeap,
}

impl NearThenFar<'_> {
    /// Fills the heap with the closest strings of the row's group that the first phase left out.
    #[inline(always)]
    fn scan(&mut self, row: usize) {
        let (positions, build) =
            (self.ranges[row].start as usize..self.ranges[row].end as usize, &self.index.texts);
        let text = self.texts.is_valid(row).then(|| self.texts.value(row));
        let classes: Vec<u8> =
            text.unwrap_or("").chars().map(|character| class(character) as u8).collect();
        let comparator = text.map(|text| BatchComparator::new(text.chars()));
        for number in positions.start / WIDTH..positions.end.div_ceil(WIDTH) {
            let least = self.index.blocks[number].least_distances(&classes);
            let limit = if text.is_some() { self.heap.limit.ceil() as u32 } else { u32::MAX };
            if least.iter().fold(true, |all, &least| all & (least >= limit)) {
                continue;
            }
            for (position, least) in (number * WIDTH..).zip(least) {
                if !positions.contains(&position) || f64::from(least) >= self.heap.limit {
                    continue;
                }
                let comparator = comparator.as_ref().filter(|_| build.is_valid(position));
                let distance = comparator
                    .map_or(OF_NULL, |own| own.distance(build.value(position).chars()) as f64);
                if distance > NEAR.edits as f64 && distance < self.heap.limit {
                    self.heap.add(distance, distance, position as u32);
                }
            }
        }
    }
}

impl Cursor for NearThenFar<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if let Some(near) = &mut self.near {
            let known = out.pair_count();
            if !near.fill(Demand::default(), out)? {
                self.near = None;
            }
            out.pairs().0[known..].iter().for_each(|&row| self.found[row as usize] += 1);
            return Ok(true);
        }
        let mut scanned = 0;
        while self.heap.emit(self.next_row.saturating_sub(1), out) && scanned < 1 << 20 {
            let row = self.next_row;
            let Some(found) = self.found.get(row) else { return Ok(false) };
            self.next_row += 1;
            if *found < demand.first {
                self.heap.start(demand.first - found, demand);
                vectorised(
                    #[inline(always)]
                    || self.scan(row),
                );
                self.heap.finish();
                scanned += self.ranges[row].len();
            }
        }
        Ok(true)
    }
}
