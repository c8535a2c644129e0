//! The hash table of tuple space search: maps a tuple of `u32`s, its *digits*, to a bucket number.
//!
//! Every probe row is looked up once for each mask, and most look-ups find nothing. So they run a
//! column at a time, and a blocked Bloom filter rejects most misses before the table is read. The
//! hash is a weighted sum of the digits, so digits that all rows share are hashed only once.
//! Buckets are numbered from zero in the order of insertion.

use datafusion::arrow::util::bit_iterator::BitIndexIterator;
use hashbrown::HashTable;

use crate::kernels::{lanes_where, vec_bytes, vectorised};

const MIXER: u32 = 0x9e37_79b1;
/// The size of the Bloom filter, in bits for each possible bucket.
const BITS_PER_BUCKET: usize = 16;
const MAX_BITS: usize = 1 << 28;
/// So many rows are hashed at a time, which keeps their hashes in the first-level cache.
const TILE_ROWS: usize = 256;

/// One column of the tuples to look up: the same digit for all rows, or a digit for each.
#[derive(Clone, Copy)]
pub(crate) enum Digits<'a> {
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

pub(crate) struct BucketTable {
    /// The weight of each digit in the hash.
    factors: Vec<u32>,
    /// The tuples of all buckets, one after another.
    digits: Vec<u32>,
    table: HashTable<u32>,
    /// The Bloom filter. A tuple sets two bits in the element at `hash >> shift`.
    bits: Vec<u32>,
    shift: u32,
}

/// Spreads a 32-bit hash over the 64 bits that the table uses.
fn widened(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) ^ u64::from(hash) << 32
}

#[inline(always)]
fn two_bits(hash: u32) -> u32 {
    let mixed = (hash ^ hash >> 15).wrapping_mul(MIXER);
    1 << (mixed >> 27) | 1 << (mixed >> 22 & 31)
}

fn hash(factors: &[u32], digits: &[u32]) -> u32 {
    factors
        .iter()
        .zip(digits)
        .fold(0, |sum, (factor, digit)| sum.wrapping_add(factor.wrapping_mul(*digit)))
}

impl BucketTable {
    /// Makes a table for up to `most` tuples of `width` digits.
    pub fn new(width: usize, most: usize) -> Self {
        let next = |factor: &u32| Some((factor ^ factor >> 15).wrapping_mul(MIXER) | 1);
        let factors = std::iter::successors(Some(MIXER), next).take(width).collect();
        let bits = (most.max(4) * BITS_PER_BUCKET).next_power_of_two().min(MAX_BITS);
        Self {
            factors,
            digits: vec![],
            table: HashTable::new(),
            bits: vec![0; bits / 32],
            shift: u32::BITS - (bits / 32).ilog2(),
        }
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    /// Returns the tuple's bucket, which is new if the tuple is.
    pub fn insert(&mut self, row: &[u32]) -> u32 {
        let Self { factors, digits, table, .. } = self;
        let (own, next) = (hash(factors, row), table.len() as u32);
        let of = |bucket: &u32| &digits[*bucket as usize * row.len()..][..row.len()];
        let bucket = *table
            .entry(
                widened(own),
                |bucket| of(bucket) == row,
                |bucket| widened(hash(factors, of(bucket))),
            )
            .or_insert(next)
            .get();
        if bucket == next {
            digits.extend(row);
            self.bits[(own >> self.shift) as usize] |= two_bits(own);
        }
        bucket
    }

    /// Calls `found(row, bucket)` for each row whose tuple is in the table.
    pub fn look_up(&self, places: &[Digits], rows: usize, mut found: impl FnMut(usize, u32)) {
        let same: Vec<u32> = places
            .iter()
            .map(|place| if let Digits::Same(digit) = place { *digit } else { 0 })
            .collect();
        let same = hash(&self.factors, &same);
        let (mut hashes, mut passed) = ([0; TILE_ROWS], [0; TILE_ROWS / 64]);
        for start in (0..rows).step_by(TILE_ROWS) {
            let tile = start..rows.min(start + TILE_ROWS);
            vectorised(
                #[inline(always)]
                || {
                    hashes.fill(same);
                    for (place, factor) in places.iter().zip(&self.factors) {
                        let Digits::Each(digits) = place else { continue };
                        for (hash, digit) in hashes.iter_mut().zip(&digits[tile.clone()]) {
                            *hash = hash.wrapping_add(factor.wrapping_mul(*digit));
                        }
                    }
                    for (passed, hashes) in passed.iter_mut().zip(hashes.as_chunks().0) {
                        *passed = self.may_contain(hashes);
                    }
                },
            );
            let passed = passed.map(u64::to_le_bytes);
            for nth in BitIndexIterator::new(passed.as_flattened(), 0, tile.len()) {
                let is_same = |bucket: &u32| {
                    places
                        .iter()
                        .zip(&self.digits[*bucket as usize * places.len()..])
                        .all(|(place, &digit)| place.at(start + nth) == digit)
                };
                if let Some(&bucket) = self.table.find(widened(hashes[nth]), is_same) {
                    found(start + nth, bucket);
                }
            }
        }
    }

    /// Sets a bit for each hash that passes the Bloom filter.
    #[inline(always)]
    fn may_contain(&self, hashes: &[u32; 64]) -> u64 {
        let (bits, shift, mut missing) = (self.bits.as_slice(), self.shift, [0; 64]);
        for (word, hash) in missing.iter_mut().zip(hashes) {
            *word = bits[(hash >> shift) as usize];
        }
        for (word, &hash) in missing.iter_mut().zip(hashes) {
            *word = two_bits(hash) & !*word;
        }
        let mut passed = 0;
        for (nth, some) in missing.as_chunks::<16>().0.iter().enumerate() {
            passed |= u64::from(lanes_where(
                #[inline(always)]
                |lane| some[lane] == 0,
            )) << (16 * nth);
        }
        passed
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.digits) + vec_bytes(&self.bits) + self.table.allocation_size()
    }
}
