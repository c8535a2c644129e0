//! Finds the stretches of a text in which a literal could begin.
//!
//! Each step of an automaton waits for the one before, and a large one misses
//! the cache. The tests here are independent, so the processor overlaps them.

use std::ops::Range;

use crate::kernels::vectorised;

/// Shorter beginnings are found almost everywhere.
const MIN_BYTES: usize = 3;
/// A text is first tested for pieces of this length, at every few bytes only.
const PIECE_BYTES: usize = MIN_BYTES + 1;
const BITS_PER_ENTRY: usize = 64;
const MAX_BITS: usize = 1 << 26;

/// A Bloom filter, with one hash, of the literals' first bytes and of the pieces of those.
pub(crate) struct BloomPrefilter {
    bits: Vec<u64>,
    shift: u32,
    /// How many first bytes: those of the shortest literal, and at most eight.
    width: usize,
    piece: usize,
    longest: usize,
}

/// At most eight bytes from this place on.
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

    /// A bit for each of up to 64 places, `step` apart, at which there may be a piece.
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

    /// Calls `search` with disjoint stretches that together hold every occurrence.
    pub fn candidate_ranges(&self, text: &[u8], mut search: impl FnMut(Range<usize>)) {
        // The first bytes of a literal have a piece at one of any so many places in a row.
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
