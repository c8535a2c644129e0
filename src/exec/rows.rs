//! A sequence of row numbers in one of three forms, and the gathering of a column's values at them.
//!
//! An index often pairs one row with a range of rows. Keeping that form avoids listing the pairs,
//! and turns the gather into a fill on one side and a slice without a copy on the other.
//!
//! ```text
//! Repeated { row: 7, times: 3 }    7 7 7
//! Range(4..7)                      4 5 6
//! Listed([9, 2, 5])                9 2 5
//! ```

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, PrimitiveArray, UInt32Array, downcast_primitive_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, ScalarBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::ArrowPrimitiveType;
use datafusion::common::Result;

use crate::condition::SlotValues;
use crate::kernels::{NEAR_BYTES, far_items, vectorised};

#[derive(Clone)]
pub(crate) enum Rows {
    Repeated { row: u32, times: usize },
    Range(Range<u32>),
    Listed(ScalarBuffer<u32>),
}

impl Rows {
    pub fn len(&self) -> usize {
        match self {
            Self::Repeated { times, .. } => *times,
            Self::Range(range) => range.len(),
            Self::Listed(rows) => rows.len(),
        }
    }

    pub fn at(&self, nth: usize) -> u32 {
        match self {
            Self::Repeated { row, .. } => *row,
            Self::Range(range) => range.start + nth as u32,
            Self::Listed(rows) => rows[nth],
        }
    }

    pub fn slice(&self, offset: usize, len: usize) -> Self {
        match self {
            Self::Repeated { row, .. } => Self::Repeated { row: *row, times: len },
            Self::Range(range) => {
                let start = range.start + offset as u32;
                Self::Range(start..start + len as u32)
            }
            Self::Listed(rows) => Self::Listed(rows.slice(offset, len)),
        }
    }

    pub fn append_to(&self, out: &mut Vec<u32>) {
        match self {
            Self::Repeated { row, times } => out.resize(out.len() + times, *row),
            Self::Range(range) => out.extend(range.clone()),
            Self::Listed(rows) => out.extend_from_slice(rows),
        }
    }

    /// Replaces each row by its entry in `mapping`.
    pub fn mapped(&self, mapping: &ScalarBuffer<u32>) -> Self {
        match self {
            Self::Repeated { row, times } => {
                Self::Repeated { row: mapping[*row as usize], times: *times }
            }
            Self::Range(range) => Self::Listed(mapping.slice(range.start as usize, range.len())),
            Self::Listed(rows) => {
                Self::Listed(rows.iter().map(|&row| mapping[row as usize]).collect())
            }
        }
    }

    /// Keeps the entries at the set bits of `kept`, of which there must be `count`.
    pub fn filter(&self, kept: &BooleanBuffer, count: usize) -> Self {
        match self {
            _ if count == self.len() => self.clone(),
            Self::Repeated { row, .. } => Self::Repeated { row: *row, times: count },
            Self::Range(range) => {
                Self::Listed(at_set_bits(kept, count, |at| range.start + at as u32))
            }
            Self::Listed(rows) => Self::Listed(at_set_bits(kept, count, |at| rows[at])),
        }
    }

    pub fn gather(&self, column: &ArrayRef) -> Result<ArrayRef> {
        let indices = match self {
            Self::Range(range) => return Ok(column.slice(range.start as usize, range.len())),
            &Self::Repeated { row, times } => match repeat_primitive(column, row as usize, times) {
                Some(repeated) => return Ok(repeated),
                None => vec![row; times].into(),
            },
            Self::Listed(rows) => match take_with_prefetch(column, rows) {
                Some(taken) => return Ok(taken),
                None => rows.clone(),
            },
        };
        Ok(take(column, &UInt32Array::new(indices, None), None)?)
    }

    /// Gathers the values for an expression to read. A repeated row is gathered only once.
    pub fn input(&self, gather: impl Fn(&Self) -> Result<ArrayRef>) -> Result<SlotValues> {
        match *self {
            Self::Repeated { row, .. } => gather(&Self::Range(row..row + 1)).map(SlotValues::Same),
            _ => gather(self).map(SlotValues::Each),
        }
    }

    /// Turns a list of consecutive rows into a range, whose values need no copy.
    pub fn simplified(self) -> Self {
        let Self::Listed(rows) = &self else { return self };
        let (Some(&first), Some(&last)) = (rows.first(), rows.last()) else { return self };
        let is_consecutive = last.wrapping_sub(first) as usize == rows.len() - 1
            && vectorised(
                #[inline(always)]
                || {
                    rows.iter()
                        .zip(&rows[1..])
                        .fold(true, |all, (&row, &next)| all & (row + 1 == next))
                },
            );
        if is_consecutive { Self::Range(first..last + 1) } else { self }
    }
}

/// Counts each word's bits first, which spares `set_indices` its checks for every bit.
fn at_set_bits(
    bits: &BooleanBuffer,
    count: usize,
    row_at: impl Fn(usize) -> u32,
) -> ScalarBuffer<u32> {
    let mut rows = vec![0; count];
    vectorised(
        #[inline(always)]
        || {
            let mut done = 0;
            for (nth, mut word) in bits.bit_chunks().iter_padded().enumerate() {
                let more = word.count_ones() as usize;
                for row in &mut rows[done..done + more] {
                    *row = row_at(64 * nth + word.trailing_zeros() as usize);
                    word &= word - 1;
                }
                done += more;
            }
        },
    );
    rows.into()
}

/// Arrow's `take` does not prefetch. `None` unless the column is large, primitive and without NULLs.
fn take_with_prefetch(column: &ArrayRef, rows: &[u32]) -> Option<ArrayRef> {
    fn take<T: ArrowPrimitiveType>(column: &PrimitiveArray<T>, rows: &[u32]) -> ArrayRef {
        let taken = PrimitiveArray::<T>::new(far_items(column.values(), rows).collect(), None);
        Arc::new(taken.with_data_type(column.data_type().clone()))
    }
    let column = column.as_ref();
    let bytes = column.data_type().primitive_width()? * column.len();
    let is_far = bytes > NEAR_BYTES.get() && column.null_count() == 0;
    downcast_primitive_array! {
        column => is_far.then(|| take(column, rows)),
        _ => None
    }
}

fn repeat_primitive(column: &ArrayRef, row: usize, times: usize) -> Option<ArrayRef> {
    fn repeat<T: ArrowPrimitiveType>(
        column: &PrimitiveArray<T>,
        row: usize,
        times: usize,
    ) -> ArrayRef {
        let (value, mut values) = (column.value(row), Vec::with_capacity(times));
        vectorised(
            #[inline(always)]
            || values.extend((0..times).map(|_| value)),
        );
        let values = PrimitiveArray::<T>::new(values.into(), None);
        Arc::new(values.with_data_type(column.data_type().clone()))
    }
    let column = column.as_ref();
    downcast_primitive_array! {
        column => column.is_valid(row).then(|| repeat(column, row, times)),
        _ => None
    }
}
