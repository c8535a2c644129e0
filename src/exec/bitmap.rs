//! A bitmap in which all partitions record, without a lock, which build rows have matched.
//!
//! Outer, semi, anti and mark joins read it when probing has ended, to find the build rows to emit.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::buffer::{BooleanBuffer, Buffer};

/// Bits are set and never cleared. All accesses are relaxed, so a reader that needs the final state
/// must first synchronize with every writer.
pub(crate) struct SharedBitmap {
    words: Vec<AtomicU64>,
}

impl SharedBitmap {
    pub fn new(bits: usize) -> Self {
        Self { words: (0..bits.div_ceil(64)).map(|_| AtomicU64::new(0)).collect() }
    }

    #[inline]
    pub fn get(&self, bit: usize) -> bool {
        self.words[bit / 64].load(Relaxed) >> (bit % 64) & 1 == 1
    }

    #[inline]
    pub fn set(&self, bit: usize) {
        self.set_in_word(bit / 64, 1 << (bit % 64));
    }

    pub fn set_range(&self, bits: Range<usize>) {
        for (word, mask) in word_masks(bits) {
            self.set_in_word(word, mask);
        }
    }

    pub fn has_all(&self, bits: Range<usize>) -> bool {
        word_masks(bits).all(|(word, mask)| self.words[word].load(Relaxed) & mask == mask)
    }

    pub fn slice(&self, bits: Range<usize>) -> BooleanBuffer {
        let words = &self.words[bits.start / 64..bits.end.div_ceil(64)];
        let words = words.iter().map(|word| word.load(Relaxed).to_le());
        BooleanBuffer::new(Buffer::from_iter(words), bits.start % 64, bits.len())
    }

    /// Reads first, since a write would take the cache line away from the other cores.
    #[inline]
    fn set_in_word(&self, word: usize, mask: u64) {
        if self.words[word].load(Relaxed) & mask != mask {
            self.words[word].fetch_or(mask, Relaxed);
        }
    }
}

/// The index of each 64-bit word that the range touches, and the mask of the range's bits in it.
fn word_masks(bits: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let words = if bits.is_empty() { 0..0 } else { bits.start / 64..bits.end.div_ceil(64) };
    words.map(move |word| {
        let skipped_low = bits.start.saturating_sub(word * 64);
        let skipped_high = (word * 64 + 64).saturating_sub(bits.end);
        (word, u64::MAX << skipped_low & u64::MAX >> skipped_high)
    })
}
