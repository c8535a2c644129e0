//! Finds the stretches of a text in which a literal could begin.
//!
//! Each step of an automaton waits for the one before, and a large one misses
//! the cache. The tests here are independent, so the processor overlaps them.

use std::ops::Range;

/// Shorter beginnings are found almost everywhere.
const MIN_BYTES: usize = 3;
const BITS_PER_LITERAL: usize = 128;
const MAX_BITS: usize = 1 << 26;

/// A Bloom filter, with one hash, of the literals' first bytes.
pub(super) struct Sieve {
    bits: Vec<u64>,
    shift: u32,
    /// How many bytes are hashed: those of the shortest literal, and at most eight.
    width: usize,
    longest: usize,
}

impl Sieve {
    pub fn new<'a>(literals: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        let lengths = || literals.clone().map(<[u8]>::len);
        let width =
            lengths().min().filter(|&shortest| shortest >= MIN_BYTES)?.min(size_of::<u64>());
        let bits = (literals.len() * BITS_PER_LITERAL).next_power_of_two().min(MAX_BITS);
        let mut sieve = Self {
            bits: vec![0; bits / 64],
            shift: u64::BITS - bits.ilog2(),
            width,
            longest: lengths().max()?,
        };
        for literal in literals {
            let bit = sieve.bit(
                literal[..width].iter().fold(0, |recent, &byte| recent << 8 | u64::from(byte)),
            );
            sieve.bits[bit / 64] |= 1 << (bit % 64);
        }
        Some(sieve)
    }

    #[inline(always)]
    fn bit(&self, recent: u64) -> usize {
        let hashed = recent & u64::MAX >> (64 - 8 * self.width);
        (hashed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    /// Calls `search` with disjoint stretches that together hold every occurrence.
    pub fn stretches(&self, text: &[u8], mut search: impl FnMut(Range<usize>)) {
        let (mut open, mut recent) = (0..0, 0);
        for (at, &byte) in text.iter().enumerate() {
            recent = recent << 8 | u64::from(byte);
            let bit = self.bit(recent);
            if self.bits[bit / 64] >> (bit % 64) & 1 == 1
                && let Some(start) = (at + 1).checked_sub(self.width)
            {
                if start > open.end {
                    search(std::mem::replace(&mut open, start..start));
                }
                open.end = text.len().min(start + self.longest);
            }
        }
        search(open);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.bits.as_slice())
    }
}
