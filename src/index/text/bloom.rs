//! A Bloom prefilter that finds the ranges of a text in which some literal may occur.
//!
//! Each step of an Aho-Corasick automaton waits for the one before, and a large automaton misses
//! the cache. Bloom filter tests are independent, so the processor overlaps them, and the automaton
//! then reads only the ranges that pass. No occurrence is ever missed.
//!
//! The filter holds a fixed-length prefix of each literal, and every 4-byte *piece* of that prefix.
//! An 8-byte prefix has pieces at five offsets, so it is enough to test every fifth offset of the
//! text for a piece. Only around a hit is the text tested for whole prefixes.

use std::ops::Range;

use crate::kernels::vectorised;

/// With a shorter literal no filter is built, since its prefix would be found almost everywhere.
const MIN_BYTES: usize = 3;
/// The length of a piece, unless the prefixes are shorter.
const PIECE_BYTES: usize = MIN_BYTES + 1;
const BITS_PER_ENTRY: usize = 64;
const MAX_BITS: usize = 1 << 26;

/// A Bloom filter, with one hash function, of the literals' prefixes and their pieces.
pub(crate) struct BloomPrefilter {
    bits: Vec<u64>,
    shift: u32,
    /// The length of the prefixes: that of the shortest literal, and at most eight bytes.
    width: usize,
    /// The length of a piece.
    piece: usize,
    /// The length of the longest literal.
    longest: usize,
}

/// Reads up to eight bytes from `at` as a little-endian number, padded with zeros.
#[inline(always)]
pub(crate) fn bytes_at(text: &[u8], at: usize) -> u64 {
    match (text[at..].first_chunk(), text.last_chunk()) {
        (Some(bytes), _) => u64::from_le_bytes(*bytes),
        (None, Some(last)) => u64::from_le_bytes(*last) >> (8 * (at + 8 - text.len())),
        (None, None) => text[at..].iter().rfold(0, |later, &byte| later << 8 | u64::from(byte)),
    }
}

impl BloomPrefilter {
    pub fn new<'a>(literals: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        let lengths = || literals.clone().map(<[u8]>::len);
        let width =
            lengths().min().filter(|&shortest| shortest >= MIN_BYTES)?.min(size_of::<u64>());
        let piece = width.min(PIECE_BYTES);
        let entries = literals.len() * (width - piece + 2);
        let bits = (entries * BITS_PER_ENTRY).next_power_of_two().min(MAX_BITS);
        let (shift, longest) = (u64::BITS - bits.ilog2(), lengths().max()?);
        let mut prefilter = Self { bits: vec![0; bits / 64], shift, width, piece, longest };
        for literal in literals {
            for (at, length) in (0..=width - piece).map(|at| (at, piece)).chain([(0, width)]) {
                let bit = prefilter.bit(bytes_at(literal, at), length);
                prefilter.bits[bit / 64] |= 1 << (bit % 64);
            }
        }
        Some(prefilter)
    }

    #[inline(always)]
    fn bit(&self, bytes: u64, length: usize) -> usize {
        let hashed = bytes & u64::MAX >> (64 - 8 * length);
        (hashed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    #[inline(always)]
    fn may_begin(&self, text: &[u8], at: usize) -> bool {
        let bit = self.bit(bytes_at(text, at), self.width);
        self.bits[bit / 64] >> (bit % 64) & 1 == 1
    }

    /// Tests up to 64 offsets, `step` apart, and sets a bit for each at which a piece may start.
    #[inline(always)]
    fn pieces<const BYTES: usize>(&self, text: &[u8], step: usize) -> u64 {
        let (bits, mut found, mut rest) = (self.bits.as_slice(), 0, text);
        for nth in 0..u64::BITS {
            let Some(piece) = rest.first_chunk::<BYTES>() else { break };
            let mut bytes = [0; 8];
            bytes[..BYTES].copy_from_slice(piece);
            let bit = self.bit(u64::from_le_bytes(bytes), BYTES);
            found |= (bits[bit / 64] >> (bit % 64) & 1) << nth;
            let Some(later) = rest.get(step..) else { break };
            rest = later;
        }
        found
    }

    /// Calls `search` with disjoint ranges, some perhaps empty, such that every occurrence of a
    /// literal lies wholly within one.
    pub fn candidate_ranges(&self, text: &[u8], mut search: impl FnMut(Range<usize>)) {
        // A prefix has pieces at `step` consecutive offsets, so one of them is at a tested offset.
        let (step, mut open, mut first) = (self.width - self.piece + 1, 0..0, 0);
        while let Some(rest) = text.get(first + step - 1..) {
            let mut found = vectorised(
                #[inline(always)]
                || match self.piece {
                    PIECE_BYTES => self.pieces::<PIECE_BYTES>(rest, step),
                    _ => self.pieces::<MIN_BYTES>(rest, step),
                },
            );
            while found != 0 {
                let earliest = first + step * found.trailing_zeros() as usize;
                found &= found - 1;
                for start in
                    (earliest..earliest + step).filter(|&start| self.may_begin(text, start))
                {
                    if start > open.end {
                        search(std::mem::replace(&mut open, start..start));
                    }
                    open.end = text.len().min(start + self.longest);
                }
            }
            first += step * u64::BITS as usize;
        }
        search(open);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.bits.as_slice())
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_stretches_hold_every_occurrence() {
        let random = &mut StdRng::seed_from_u64(1);
        for shortest in MIN_BYTES..12 {
            let text = Vec::from_iter((0..400).map(|_| random.random_range(b'a'..=b'z')));
            for start in 0..=text.len() - shortest {
                let (place, mut is_build) = (start..start + shortest, false);
                let prefilter =
                    BloomPrefilter::new([&text[place.clone()], b"another literal"].into_iter())
                        .unwrap();
                prefilter.candidate_ranges(&text, |own| {
                    is_build |= own.start <= place.start && place.end <= own.end
                });
                assert!(is_build, "{place:?}");
            }
        }
    }
}
