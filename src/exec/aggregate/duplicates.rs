//! Proves cheaply that no group key occurs twice, in which case no states need merging.
//!
//! Each key column of integers or dates has a paged bitmap of the values seen so far, which is
//! small for dense values such as ids. One column without a repeat proves that the whole keys are
//! distinct. A column is dropped when a value repeats or its values are too sparse, so the answer
//! is either "no duplicates" or "not known".

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use hashbrown::HashMap;

use crate::kernels::ordered_words;
use crate::tuning::Threshold;

const PAGE_WORDS: usize = 64;
const PAGE_BITS: u64 = 64 * PAGE_WORDS as u64;
/// A column may use this many pages, plus one for every `ROWS_PER_PAGE` rows. Values that need more
/// are too sparse for a bitmap.
const FREE_PAGES: Threshold = Threshold::new(1 << 12, 1);
const ROWS_PER_PAGE: usize = 64;

/// The key columns that have had no repeat so far, each with its index and the values seen.
pub(crate) struct DuplicateWatch(Vec<(usize, Seen)>);

impl DuplicateWatch {
    pub fn new<'a>(keys: impl Iterator<Item = &'a DataType>) -> Self {
        let watched =
            keys.enumerate().filter(|(_, key)| key.is_integer() || **key == DataType::Date32);
        Self(watched.map(|(column, _)| (column, Seen::default())).collect())
    }

    pub fn add(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for (column, mut seen) in std::mem::take(&mut self.0) {
            if ordered_words(&columns[column])?.is_some_and(|words| seen.are_new(&words)) {
                self.0.push((column, seen));
            }
        }
        Ok(())
    }

    pub fn are_ruled_out(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, seen)| size_of_val(seen.pages.as_slice())).sum()
    }
}

#[derive(Default)]
struct Seen {
    /// Maps a value's page number to the page's index in `pages`.
    places: HashMap<u64, usize>,
    pages: Vec<[u64; PAGE_WORDS]>,
    rows: usize,
}

impl Seen {
    /// Records the values, and returns whether all were new. It also returns false if they are too
    /// sparse to tell.
    fn are_new(&mut self, words: &[u64]) -> bool {
        self.rows += words.len();
        for near in words.chunk_by(|one, next| one / PAGE_BITS == next / PAGE_BITS) {
            let place = *self.places.entry(near[0] / PAGE_BITS).or_insert(self.pages.len());
            if place > FREE_PAGES.get() + self.rows / ROWS_PER_PAGE {
                return false;
            } else if place == self.pages.len() {
                self.pages.push([0; PAGE_WORDS]);
            }
            let (page, mut repeated) = (&mut self.pages[place], 0);
            for word in near {
                let (bits, bit) = (&mut page[(word % PAGE_BITS / 64) as usize], 1 << (word % 64));
                repeated |= *bits & bit;
                *bits |= bit;
            }
            if repeated != 0 {
                return false;
            }
        }
        true
    }
}
