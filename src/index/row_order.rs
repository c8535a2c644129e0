//! Sorts build rows by several keys, as `ORDER BY` would.
//!
//! Each key becomes a *word* (a 64-bit number in the same order). The rows are sorted by one key at
//! a time, and a later key sorts only the runs of rows that tie in the earlier ones. Unlike in a
//! comparison, -0.0 comes before 0.0.

use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::{SortOptions, cast};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;

use super::join_index::BuildKeys;
use super::ordered::sorted_bytes::SortedBytes;
use super::spec::KeySize;
use crate::kernels::{
    Role, Workers, byte_strings, fit_words, for_each_null, map_in_place, radix_sorted, total_order,
    value_type, words,
};
use crate::tuning::Threshold;

/// A run of at least this many rows gets a radix sort.
const RADIX_ROWS: Threshold = Threshold::new(2048, 8);

/// Build keys of ordered types, each with its direction.
#[derive(Clone, Debug, Default)]
pub(crate) struct RowOrder(pub Vec<(usize, SortOptions)>);

/// Build rows in some order.
pub(crate) struct OrderedRows {
    pub rows: Vec<u32>,
    /// The runs of two or more rows that tie, in order.
    pub ties: Vec<Range<usize>>,
}

/// The runs of two or more equal words, numbered from `first`.
pub(crate) fn runs_of(words: &[u64], mut first: usize) -> impl Iterator<Item = Range<usize>> {
    let runs = words.chunk_by(u64::eq).map(move |run| {
        first += run.len();
        first - run.len()..first
    });
    runs.filter(|run| run.len() > 1)
}

/// The words of a key in ascending order. That of a NULL is arbitrary.
fn sort_words(chunks: &[ArrayRef], workers: &Workers) -> Result<Vec<u64>> {
    if value_type(chunks[0].data_type()).is_floating() {
        let mut all = vec![];
        for chunk in chunks {
            let floats = cast(chunk, &DataType::Float64)?;
            let values = floats.as_primitive::<Float64Type>().values().iter();
            all.extend(values.map(|value| total_order(value.to_bits() as i64) as u64 ^ 1 << 63));
        }
        return Ok(all);
    }
    match fit_words(chunks)? {
        true => words(chunks),
        false => Ok(SortedBytes::build(&byte_strings(chunks)?, workers)?.1),
    }
}

impl RowOrder {
    pub fn keys(&self, role: Role) -> impl Iterator<Item = usize> {
        self.0.iter().map(|(key, _)| *key).filter(move |_| role == Role::Build)
    }

    pub fn peak_bytes(&self, size: KeySize) -> usize {
        if self.0.is_empty() { 0 } else { size.bytes(48) }
    }

    pub fn reversed(&self) -> Self {
        Self(self.0.iter().map(|&(key, options)| (key, !options)).collect())
    }

    /// All rows of `source`, whatever their groups.
    pub fn sorted(&self, source: &BuildKeys, workers: &Workers) -> Result<OrderedRows> {
        let count = source.groups.len();
        let ties = std::iter::once(0..count).collect();
        let mut all = OrderedRows { rows: (0..count as u32).collect(), ties };
        self.break_ties(&mut all, source, workers)?;
        Ok(all)
    }

    /// Sorts each run of rows that tie.
    pub fn break_ties(
        &self,
        rows: &mut OrderedRows,
        source: &BuildKeys,
        workers: &Workers,
    ) -> Result<()> {
        for (key, options) in &self.0 {
            if rows.ties.is_empty() {
                break;
            }
            let chunks = source.column(*key);
            let (mut words, mut by_null) = (sort_words(&chunks, workers)?, vec![]);
            if options.descending {
                map_in_place(&mut words, |word| !word);
            }
            for_each_null(&chunks, |row| {
                by_null.resize(words.len(), 1);
                (words[row], by_null[row]) = (0, if options.nulls_first { 0 } else { 2 });
            });
            if !by_null.is_empty() {
                rows.sort_ties_by(&by_null, workers)?;
            }
            rows.sort_ties_by(&words, workers)?;
        }
        Ok(())
    }
}

impl OrderedRows {
    /// `words` has a word for each build row.
    pub fn sort_ties_by(&mut self, words: &[u64], workers: &Workers) -> Result<()> {
        let (mut few, mut sorted_words) = (vec![], vec![]);
        for run in std::mem::take(&mut self.ties) {
            workers.check_cancelled()?;
            let rows = &mut self.rows[run.clone()];
            if rows.len() >= RADIX_ROWS.get() {
                let entries = |some: Range<usize>| {
                    rows[some].iter().map(|&row| (words[row as usize], row, ()))
                };
                let sorted = radix_sorted(rows.len(), entries, workers)?;
                rows.copy_from_slice(&sorted.rows);
                sorted_words = sorted.words;
            } else {
                few.extend(rows.iter().map(|&row| (words[row as usize], row)));
                few.sort_unstable();
                sorted_words.clear();
                for (row, (word, sorted)) in rows.iter_mut().zip(few.drain(..)) {
                    *row = sorted;
                    sorted_words.push(word);
                }
            }
            self.ties.extend(runs_of(&sorted_words, run.start));
        }
        Ok(())
    }
}
