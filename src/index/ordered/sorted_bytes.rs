//! Ranks keys that do not fit in 64 bits, such as strings, among the distinct build keys.
//!
//! The prefix that all build keys share is skipped, and the next eight bytes of a key are its
//! *head*. A search finds the head with a rank index, and compares whole strings, by binary search,
//! only among the keys with that head. Ranks are doubled: `2 * rank + 1` for a key that is present,
//! and `2 * rank` for one that is not.

use datafusion::arrow::array::{Array, AsArray, BinaryViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use crate::kernels::{SortedWords, Workers};

/// The distinct byte strings in order, with their common prefix and the head of each.
pub(crate) struct SortedBytes {
    prefix: Vec<u8>,
    heads: SortedWords,
    distinct: BinaryViewArray,
}

impl SortedBytes {
    /// Also returns the doubled rank of each key, which is zero for a NULL.
    pub fn build(keys: &BinaryViewArray, workers: &Workers) -> Result<(Self, Vec<u64>)> {
        let prefix = keys.iter().flatten().reduce(|prefix, key| {
            &prefix[..prefix.iter().zip(key).take_while(|(a, b)| a == b).count()]
        });
        let prefix = prefix.unwrap_or_default();
        let mut sorted: Vec<(u64, &[u8], u32)> = Vec::with_capacity(keys.len());
        for (row, key) in keys.iter().enumerate() {
            sorted.extend(key.map(|key| (head(&key[prefix.len()..]), key, row as u32)));
        }
        workers.sort(&mut sorted)?;
        let mut ranked = vec![0; keys.len()];
        let (mut heads, mut rows) = (vec![], vec![]);
        for equal in sorted.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            equal.iter().for_each(|key| ranked[key.2 as usize] = heads.len() as u64 * 2 + 1);
            heads.push(equal[0].0);
            rows.push(equal[0].2);
        }
        drop(sorted);
        let distinct = take(keys, &UInt32Array::from(rows), None)?.as_binary_view().clone();
        Ok((
            Self { prefix: prefix.to_vec(), heads: SortedWords::new(heads, workers)?, distinct },
            ranked,
        ))
    }

    pub fn count(&self) -> usize {
        self.distinct.len()
    }

    pub fn bytes(&self) -> usize {
        self.heads.bytes() + self.distinct.views().inner().len()
    }

    pub fn all_ranked(&self, keys: &BinaryViewArray) -> Vec<u64> {
        let each = || (0..keys.len()).map(|row| keys.value(row));
        let heads: Vec<u64> =
            each().map(|key| head(key.get(self.prefix.len()..).unwrap_or_default())).collect();
        let ranks = self.heads.ranks(&heads).into_iter().zip(heads);
        each().zip(ranks).map(|(key, (rank, head))| self.ranked(key, head, rank as usize)).collect()
    }

    /// The doubled rank of `key`. `rank` is the number of heads below the key's `head`.
    fn ranked(&self, key: &[u8], head: u64, rank: usize) -> u64 {
        if !self.prefix.is_empty() && !key.starts_with(&self.prefix) {
            return if key < self.prefix.as_slice() { 0 } else { self.distinct.len() as u64 * 2 };
        }
        if self.heads.get(rank) != Some(head) {
            return rank as u64 * 2;
        }
        let mut range = self.heads.equal_range(head);
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match self.distinct.value(middle).cmp(key) {
                std::cmp::Ordering::Less => range.start = middle + 1,
                std::cmp::Ordering::Equal => return middle as u64 * 2 + 1,
                std::cmp::Ordering::Greater => range.end = middle,
            }
        }
        range.start as u64 * 2
    }
}

/// The first eight bytes, padded with zeros, as a number that keeps their order.
fn head(bytes: &[u8]) -> u64 {
    let first = bytes
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
    u64::from_be_bytes(first)
}
