//! Numbers the distinct values of an equality key.

use std::hash::BuildHasher;
use std::slice::from_ref;

use datafusion::arrow::array::{ArrayRef, BinaryViewArray};
use datafusion::common::Result;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use crate::index::keys::{byte_strings, extent, fit_words, for_each_null, words};
use crate::index::search::{KeyBatch, NO_GROUP};
use crate::index::spec::Equality;
use crate::workers::Workers;

/// Rows that are hashed between two looks for cancellation.
const ROWS_PER_CHECK: usize = 1 << 16;
/// Arrow keeps a string of at most this many bytes inside its view.
const INLINE_BYTES: usize = 12;

/// The ids of one equality key's values.
pub(super) struct KeyIds {
    probe_key: usize,
    values: ValueIds,
    null_id: u32,
    pub count: usize,
}

enum ValueIds {
    Words(WordIds),
    Bytes(ByteIds),
}

impl KeyIds {
    pub fn build(
        equality: &Equality,
        chunks: &[ArrayRef],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (count, values, mut ids) = if fit_words(chunks)? {
            let (values, ids) = WordIds::build(&words(chunks)?, workers)?;
            (values.count(), ValueIds::Words(values), ids)
        } else {
            let (values, ids) = ByteIds::build(byte_strings(chunks)?, workers)?;
            (values.short.len() + values.long.len(), ValueIds::Bytes(values), ids)
        };
        let null_id = if equality.nulls_match { count as u32 } else { NO_GROUP };
        for_each_null(chunks, |row| ids[row] = null_id);
        Ok((Self { probe_key: equality.keys.probe, values, null_id, count: count + 1 }, ids))
    }

    pub fn bytes(&self) -> usize {
        match &self.values {
            ValueIds::Words(ids) => ids.bytes(),
            ValueIds::Bytes(ids) => ids.bytes(),
        }
    }

    pub fn look_up(&self, batch: &KeyBatch) -> Result<Vec<u32>> {
        let key = from_ref(&batch.columns[self.probe_key]);
        let mut ids = match &self.values {
            ValueIds::Words(values) => values.look_up(&words(key)?),
            ValueIds::Bytes(values) => values.look_up(&byte_strings(key)?),
        };
        for_each_null(key, |row| ids[row] = self.null_id);
        Ok(ids)
    }
}

pub(super) enum WordIds {
    /// The words lie close together, so a word's distance from the least is its id.
    Dense {
        least: u64,
        count: u64,
    },
    Hashed(HashMap<u64, u32>),
}

impl WordIds {
    pub fn build(words: &[u64], workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let (least, span) = extent(words);
        if span < 2 * words.len() as u64 {
            let dense = Self::Dense { least, count: span + 1 };
            let ids = dense.look_up(words);
            return Ok((dense, ids));
        }
        let mut known = HashMap::new();
        let mut ids = Vec::with_capacity(words.len());
        for piece in words.chunks(ROWS_PER_CHECK) {
            workers.check_cancelled()?;
            ids.extend(piece.iter().map(|&word| {
                let next = known.len() as u32;
                *known.entry(word).or_insert(next)
            }));
        }
        Ok((Self::Hashed(known), ids))
    }

    pub fn look_up(&self, words: &[u64]) -> Vec<u32> {
        match self {
            Self::Dense { least, count } => {
                let offsets = words.iter().map(|word| word.wrapping_sub(*least));
                offsets.map(|id| if id < *count { id as u32 } else { NO_GROUP }).collect()
            }
            Self::Hashed(known) => {
                words.iter().map(|word| known.get(word).copied().unwrap_or(NO_GROUP)).collect()
            }
        }
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Dense { count, .. } => *count as usize,
            Self::Hashed(known) => known.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Dense { .. } => 0,
            Self::Hashed(known) => known.allocation_size(),
        }
    }
}

struct ByteIds {
    /// Keyed by the view, which holds the whole of a short string.
    short: HashMap<u128, u32>,
    /// A row of `values` and its id.
    long: HashTable<(u32, u32)>,
    values: BinaryViewArray,
    hasher: DefaultHashBuilder,
}

impl ByteIds {
    fn build(values: BinaryViewArray, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        let (mut short, mut long) = (HashMap::new(), HashTable::<(u32, u32)>::new());
        let hasher = DefaultHashBuilder::default();
        let mut ids = Vec::with_capacity(values.views().len());
        for (row, &view) in values.views().iter().enumerate() {
            if row % ROWS_PER_CHECK == 0 {
                workers.check_cancelled()?;
            }
            let next = (short.len() + long.len()) as u32;
            ids.push(if is_inline(view) {
                *short.entry(view).or_insert(next)
            } else {
                let value = values.value(row);
                let entry = long.entry(
                    hasher.hash_one(value),
                    |&(known, _)| values.value(known as usize) == value,
                    |&(known, _)| hasher.hash_one(values.value(known as usize)),
                );
                entry.or_insert((row as u32, next)).get().1
            });
        }
        let values = if long.is_empty() { BinaryViewArray::new_null(0) } else { values };
        Ok((Self { short, long, values, hasher }, ids))
    }

    fn look_up(&self, keys: &BinaryViewArray) -> Vec<u32> {
        let id = |(row, view): (usize, &u128)| {
            if is_inline(*view) {
                return self.short.get(view).copied();
            }
            let key = keys.value(row);
            let is_key = |&(known, _): &(u32, u32)| self.values.value(known as usize) == key;
            self.long.find(self.hasher.hash_one(key), is_key).map(|&(_, id)| id)
        };
        keys.views().iter().enumerate().map(|key| id(key).unwrap_or(NO_GROUP)).collect()
    }

    fn bytes(&self) -> usize {
        self.short.allocation_size()
            + self.long.allocation_size()
            + self.values.views().inner().len()
    }
}

fn is_inline(view: u128) -> bool {
    view as u32 as usize <= INLINE_BYTES
}
