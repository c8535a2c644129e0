//! Numbers the distinct rows of a few small integers, and finds them again for many rows at once.

use hashbrown::HashTable;

use crate::index::search::vec_bytes;
use crate::simd::vectorised;

const MIXER: u32 = 0x9e37_79b1;
/// Most look-ups find nothing, and one bit tells them so.
const BITS_PER_CELL: usize = 32;
const MAX_BITS: usize = 1 << 28;

/// One place of the rows that are looked up.
#[derive(Clone, Copy)]
pub(super) enum Digits<'a> {
    Same(u32),
    Each(&'a [u32]),
}

impl Digits<'_> {
    #[inline(always)]
    fn at(self, row: usize) -> u32 {
        match self {
            Self::Same(digit) => digit,
            Self::Each(digits) => digits[row],
        }
    }
}

pub(super) struct Cells {
    /// The hash is the sum of a row's digits times these.
    factors: Vec<u32>,
    digits: Vec<u32>,
    table: HashTable<u32>,
    bits: Vec<u32>,
    shift: u32,
}

fn widened(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) ^ u64::from(hash) << 32
}

fn hash(factors: &[u32], digits: &[u32]) -> u32 {
    factors
        .iter()
        .zip(digits)
        .fold(0, |sum, (factor, digit)| sum.wrapping_add(factor.wrapping_mul(*digit)))
}

impl Cells {
    pub fn new(width: usize, most: usize) -> Self {
        let next = |factor: &u32| Some((factor ^ factor >> 15).wrapping_mul(MIXER) | 1);
        let factors = std::iter::successors(Some(MIXER), next).take(width).collect();
        let bits = (most.max(1) * BITS_PER_CELL).next_power_of_two().min(MAX_BITS);
        Self {
            factors,
            digits: vec![],
            table: HashTable::new(),
            bits: vec![0; bits / 32],
            shift: u32::BITS - bits.ilog2(),
        }
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn insert(&mut self, row: &[u32]) -> u32 {
        let Self { factors, digits, table, .. } = self;
        let (own, next) = (hash(factors, row), table.len() as u32);
        let of = |cell: &u32| &digits[*cell as usize * row.len()..][..row.len()];
        let cell = *table
            .entry(widened(own), |cell| of(cell) == row, |cell| widened(hash(factors, of(cell))))
            .or_insert(next)
            .get();
        if cell == next {
            digits.extend(row);
            let bit = own >> self.shift;
            self.bits[bit as usize / 32] |= 1 << (bit % 32);
        }
        cell
    }

    /// Calls `found` with each row that has a cell, and that cell.
    pub fn look_up(&self, places: &[Digits], rows: usize, mut found: impl FnMut(usize, u32)) {
        let same: Vec<u32> = places
            .iter()
            .map(|place| if let Digits::Same(digit) = place { *digit } else { 0 })
            .collect();
        let (mut hashes, mut likely, mut count) =
            (vec![hash(&self.factors, &same); rows], vec![0; rows], 0);
        vectorised(
            #[inline(always)]
            || {
                for (place, factor) in places.iter().zip(&self.factors) {
                    let Digits::Each(digits) = place else { continue };
                    for (hash, digit) in hashes.iter_mut().zip(*digits) {
                        *hash = hash.wrapping_add(factor.wrapping_mul(*digit));
                    }
                }
                for (hash, row) in hashes.iter().zip(0u32..) {
                    let bit = hash >> self.shift;
                    likely[count] = row;
                    count += (self.bits[bit as usize / 32] >> (bit % 32) & 1) as usize;
                }
            },
        );
        for row in likely[..count].iter().map(|&row| row as usize) {
            let is_same = |cell: &u32| {
                places
                    .iter()
                    .zip(&self.digits[*cell as usize * places.len()..])
                    .all(|(place, &digit)| place.at(row) == digit)
            };
            if let Some(&cell) = self.table.find(widened(hashes[row]), is_same) {
                found(row, cell);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.digits) + vec_bytes(&self.bits) + self.table.allocation_size()
    }
}
