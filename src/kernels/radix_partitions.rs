//! Halves the range of some words until each part is of use. The words of floats are far from evenly
//! spread, and so are those of keys with clusters or outliers.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::memory::vec_bytes;

/// How often a range may be halved. The least tells the signs and exponents of floats apart.
const HALVINGS: [u32; 2] = [13, 16];

/// Equal cells over all words, and the stretch that each belongs to.
pub(crate) struct RadixPartitions {
    least: u64,
    cell_bits: u32,
    of_cells: Vec<u16>,
}

impl RadixPartitions {
    /// `sorted` may be a sample of so many `rows`. Returns its positions in each stretch too. There
    /// is at least one.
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

    /// Gives the stretch of a word. It holds copies, which a loop can keep in registers.
    #[inline(always)]
    pub fn finder(&self) -> impl Fn(u64) -> usize + Copy {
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
