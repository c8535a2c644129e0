//! One equality key in a form that can be hashed and compared row by row, whatever its Arrow type.
//!
//! A [`KeyColumn`] holds either *words* (64-bit normalized keys) or byte strings. Columns that are
//! compared with each other must have the same form. Short strings are hashed and compared through
//! their Arrow views alone, without following a pointer.

use std::hash::BuildHasher;
use std::ops::Range;
use std::slice::from_ref;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanBufferBuilder, UInt32Array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use hashbrown::DefaultHashBuilder;

use crate::kernels::{NO_GROUP, byte_strings, for_each_null, is_narrow, longest_view, words};

/// Arrow keeps a string of at most this many bytes inside its view.
const INLINE_BYTES: u32 = 12;

enum KeyValues {
    Words(Vec<u64>),
    Bytes(BinaryViewArray),
}

pub(crate) struct KeyColumn {
    values: KeyValues,
    /// A set bit for each NULL row, or `None` if there is no NULL.
    nulls: Option<BooleanBuffer>,
}

impl KeyColumn {
    pub fn new(chunks: &[ArrayRef], as_words: bool) -> Result<Self> {
        let values = if as_words {
            KeyValues::Words(words(chunks)?)
        } else {
            KeyValues::Bytes(byte_strings(chunks)?)
        };
        let mut nulls = None;
        for_each_null(chunks, |row| {
            let all_valid = || {
                let mut bits = BooleanBufferBuilder::new(0);
                bits.append_n(chunks.iter().map(|chunk| chunk.len()).sum(), false);
                bits
            };
            nulls.get_or_insert_with(all_valid).set_bit(row, true);
        });
        Ok(Self { values, nulls: nulls.map(|mut bits| bits.finish()) })
    }

    pub fn is_words(&self) -> bool {
        matches!(self.values, KeyValues::Words(_))
    }

    #[inline(always)]
    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.value(row))
    }

    /// Mixes the keys of `rows` into their hashes. A NULL leaves its hash as it is.
    pub fn hash(&self, hasher: &DefaultHashBuilder, rows: Range<usize>, hashes: &mut [u64]) {
        if let (KeyValues::Words(words), None) = (&self.values, &self.nulls) {
            return hashes
                .iter_mut()
                .zip(&words[rows])
                .for_each(|(hash, word)| *hash = hasher.hash_one((*hash, *word)));
        }
        // A view alone takes one multiplication to hash, where a pair would take two.
        let of_view = |hash: u64, view: u128| hasher.hash_one(view ^ u128::from(hash));
        if let (KeyValues::Bytes(bytes), None) = (&self.values, &self.nulls) {
            // Short strings may come with buffers too, such as a Parquet file's dictionary.
            let views = &bytes.views()[rows.clone()];
            if bytes.data_buffers().is_empty() || longest_view(views) <= INLINE_BYTES {
                let views = hashes.iter_mut().zip(views);
                return views.for_each(|(hash, view)| *hash = of_view(*hash, *view));
            }
        }
        let valid = hashes.iter_mut().zip(rows).filter(|(_, row)| !self.is_null(*row));
        match &self.values {
            KeyValues::Words(words) => {
                valid.for_each(|(hash, row)| *hash = hasher.hash_one((*hash, words[row])))
            }
            KeyValues::Bytes(bytes) => valid.for_each(|(hash, row)| {
                *hash = match bytes.views()[row] {
                    view if view as u32 <= INLINE_BYTES => of_view(*hash, view),
                    _ => hasher.hash_one((*hash, bytes.value(row))),
                }
            }),
        }
    }

    /// Whether `row` equals `other_row` of `other`. Two NULLs count as equal.
    #[inline(always)]
    pub fn equals(&self, row: usize, other: &Self, other_row: usize) -> bool {
        match (self.is_null(row), other.is_null(other_row), &self.values, &other.values) {
            (false, false, KeyValues::Words(own), KeyValues::Words(others)) => {
                own[row] == others[other_row]
            }
            (false, false, KeyValues::Bytes(own), KeyValues::Bytes(others)) => {
                match own.views()[row] {
                    view if view as u32 <= INLINE_BYTES => view == others.views()[other_row],
                    _ => own.value(row) == others.value(other_row),
                }
            }
            (is_null, is_other_null, ..) => is_null && is_other_null,
        }
    }

    /// Whether row `start + n` equals row `rows[n]` of `other` for every `n`. Entries of `rows`
    /// that are `NO_GROUP` are skipped.
    pub fn equals_all(&self, start: usize, other: &Self, rows: &[u32]) -> bool {
        fn same<T: PartialEq>(own: &[T], others: &[T], rows: &[u32]) -> bool {
            own.iter().zip(rows).all(|(own, &row)| *own == *others.get(row as usize).unwrap_or(own))
        }
        match (&self.values, &other.values) {
            _ if self.nulls.is_some() || other.nulls.is_some() => {}
            (KeyValues::Words(own), KeyValues::Words(others)) => {
                return same(&own[start..], others, rows);
            }
            (KeyValues::Bytes(own), KeyValues::Bytes(others))
                if others.data_buffers().is_empty() =>
            {
                return same(&own.views()[start..], others.views(), rows);
            }
            _ => {}
        }
        rows.iter()
            .zip(start..)
            .all(|(&known, row)| known == NO_GROUP || self.equals(row, other, known as usize))
    }

    pub fn take(&self, rows: &[u32]) -> Result<Self> {
        let values = match &self.values {
            KeyValues::Words(words) => {
                KeyValues::Words(rows.iter().map(|&row| words[row as usize]).collect())
            }
            KeyValues::Bytes(bytes) => {
                let taken = take(bytes, &UInt32Array::from(rows.to_vec()), None)?;
                KeyValues::Bytes(taken.as_binary_view().gc())
            }
        };
        let nulls = self.nulls.as_ref().map(|nulls| {
            BooleanBuffer::collect_bool(rows.len(), |at| nulls.value(rows[at] as usize))
        });
        Ok(Self { values, nulls })
    }

    /// The memory of the words or views. The strings are left out, as the build rows hold them too.
    pub fn bytes(&self) -> usize {
        match &self.values {
            KeyValues::Words(words) => size_of_val(words.as_slice()),
            KeyValues::Bytes(bytes) => bytes.views().inner().len(),
        }
    }
}

/// Hashes whole keys. One hasher and its clones give equal keys equal hashes in any batch of either
/// side.
#[derive(Clone, Default)]
pub(crate) struct KeyHasher(DefaultHashBuilder);

impl KeyHasher {
    pub fn hash(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
        let mut hashes = vec![0; rows];
        for key in keys {
            KeyColumn::new(from_ref(key), is_narrow(key.data_type()))?.hash(
                &self.0,
                0..key.len(),
                &mut hashes,
            );
        }
        Ok(hashes)
    }
}
