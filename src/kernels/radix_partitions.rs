//! Splits a skewed range of *words* (64-bit keys) into partitions, by their leading bits.
//!
//! The words of floats are far from evenly spread, and so are those of keys with clusters or
//! outliers, so buckets of equal width would leave most of them in a few buckets. Here the range is
//! halved recursively until the caller accepts each part or a depth limit is reached. The radix
//! sort asks for small parts, and the rank index for evenly spread ones.
//!
//! A table over cells of equal width then gives a word's partition in one look-up. Every word has a
//! partition, even outside the range, and a greater word never has an earlier one.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::memory::vec_bytes;

/// The least and the greatest depth limit; more rows allow more halvings. The least is enough to
/// separate floats by sign and exponent.
const HALVINGS: [u32; 2] = [13, 16];

/// Cells of `1 << cell_bits` words from `least` on, and the partition that each cell belongs to.
pub(crate) struct RadixPartitions {
    least: u64,
    cell_bits: u32,
    of_cells: Vec<u16>,
}

impl RadixPartitions {
    /// `sorted` has the words of `rows` rows, or a sample of them. `suits` says whether a part
    /// needs no more halving. Also returns each partition's range in `sorted`; there is at least
    /// one.
    pub fn new(
        sorted: &[u64],
        rows: usize,
        suits: impl Fn(&[u64]) -> bool,
    ) -> (Self, Vec<Range<usize>>) {
        let least = sorted.first().copied().unwrap_or(0);
        let bits = u64::BITS - sorted.last().map_or(0, |last| last - least).leading_zeros();
        let halvings = (rows / 8 + 1).ilog2().clamp(HALVINGS[0], HALVINGS[1]);
        let (mut open, mut starts, mut parts) =
            (vec![(0u64, bits, 0..sorted.len())], vec![], vec![]);
        while let Some((start, own_bits, part)) = open.pop() {
            let words = &sorted[part.clone()];
            if own_bits <= bits.saturating_sub(halvings) || suits(words) {
                starts.push(start);
                parts.push(part);
                continue;
            }
            let middle = start + (1 << (own_bits - 1));
            let at = part.start + words.partition_point(|word| word - least < middle);
            let halves =
                [(middle, own_bits - 1, at..part.end), (start, own_bits - 1, part.start..at)];
            open.extend(halves.into_iter().filter(|(.., part)| !part.is_empty()));
        }
        let cell_bits = starts.iter().fold(1 << 63, |all: u64, start| all | start).trailing_zeros();
        let mut of_cells = vec![];
        for (start, partition) in starts.into_iter().zip(0..=u16::MAX) {
            of_cells.resize((start >> cell_bits) as usize, partition.saturating_sub(1));
            of_cells.push(partition);
        }
        (Self { least, cell_bits, of_cells }, parts)
    }

    /// Returns the function from a word to its partition. It holds copies of the fields, which a
    /// loop can keep in registers.
    #[inline(always)]
    pub fn partition_of(&self) -> impl Fn(u64) -> usize + Copy {
        let (least, cell_bits, of_cells) = (self.least, self.cell_bits, self.of_cells.as_slice());
        move |word| {
            let (cell, last) = (word.saturating_sub(least) >> cell_bits, of_cells.len() - 1);
            of_cells[select_unpredictable(cell < last as u64, cell as usize, last)].into()
        }
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.of_cells)
    }
}
