//! Tuple space search, as in packet classification, for equalities with wildcards or bit masks.
//!
//! A *derived* key is computed from both sides, as in `a.ip & b.mask = b.net`, where `b.mask` is its
//! parameter. A build row's *mask* says which of its keys are wildcards, and which parameters it
//! has. Rows with one mask can be hash joined, so a probe row takes one look-up for each distinct
//! mask. `EXPLAIN` calls this index `rules`.
//!
//! ```text
//! build rows (country, product)    mask      the probe row (DE, tea) looks up
//! (DE, tea)  (FR, tea)             (=, =)    (DE, tea)
//! (DE, *)                          (=, *)    (DE, *)
//! ```
//!
//! A *bucket* holds the rows with the same mask, equality group and key values. The buckets are the
//! groups of an inner index, which can search them by a further term such as a range. A build row
//! is in at most one bucket, so no pair is found twice.

mod buckets;
pub(crate) mod key;

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand};
use super::equal::columns::KeyHasher;
use super::equal::groups::Groups;
use super::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use super::refusal::refusal;
use crate::kernels::{KeyBatch, NO_GROUP, Workers, for_each_null, is_narrow, vectorised, words};
use crate::tuning::{Branch, Threshold};
use buckets::{BucketTable, Digits};
use key::MaskedKey;

/// Deriving a key for one mask costs several times as much as the nested loop spends on one build
/// row, so it pays only with this many rows for each mask.
const ROWS_PER_MASK: usize = 6;
const MAX_DERIVED_MASKS: usize = 256;
/// Hits (a probe row and a bucket) are collected up to about this many for each inner search.
const HITS_PER_SEARCH: Threshold = Threshold::new(4096, 16);
/// One `fill` looks up at most this many masks, which bounds its work.
const MASKS_PER_FILL: usize = 64;

struct TupleSpace {
    /// Each masked key, with the numbering of its build values.
    masked: Vec<(MaskedKey, ValueNumbering)>,
    /// One build row of each mask, which stands for all of them.
    masks: Vec<KeyBatch>,
    /// Keyed by the mask, the equality group, and a digit for each masked key.
    buckets: BucketTable,
    /// The index within the buckets, which it takes as its groups.
    inner: Box<dyn JoinIndex>,
    /// The probe keys that `inner` reads.
    inner_keys: Vec<usize>,
}

/// Maps a key's values to `u32` *digits*, so that equal values get equal digits.
enum ValueNumbering {
    Exact(Groups),
    /// May give different values one digit. That is enough where the equality is checked again, and
    /// it saves each probe row a look-up in a second table.
    Hashed(KeyHasher),
}

impl ValueNumbering {
    /// Also returns each build row's digit.
    fn build(key: &MaskedKey, source: &BuildKeys, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        if let MaskedKey::Wildcard { .. } = key {
            let BuildKeys { batches, groups, .. } = source;
            let (own, digits) =
                Groups::by_keys(&[key.build_key()], false, batches, groups, workers)?;
            return Ok((Self::Exact(own), digits));
        }
        let (own, keys) = (Self::Hashed(KeyHasher::default()), source.column(key.build_key()));
        let digits = keys.iter().map(|key| own.digits(Arc::clone(key)));
        let mut digits = digits.collect::<Result<Vec<_>>>()?.concat();
        for_each_null(&keys, |row| digits[row] = NO_GROUP);
        Ok((own, digits))
    }

    fn digits(&self, values: ArrayRef) -> Result<Vec<u32>> {
        let rows = values.len();
        match self {
            Self::Hashed(_) if is_narrow(values.data_type()) => {
                let folded = |word: u64| {
                    ((word >> 32) as u32)
                        .wrapping_mul(0x9e37_79b1)
                        .wrapping_add(word as u32)
                        .min(NO_GROUP - 1)
                };
                let (words, mut digits) = (words(&[values])?, vec![0; rows]);
                vectorised(
                    #[inline(always)]
                    || {
                        digits
                            .iter_mut()
                            .zip(&words)
                            .for_each(|(digit, &word)| *digit = folded(word))
                    },
                );
                Ok(digits)
            }
            Self::Hashed(hasher) => Ok(hasher
                .hash(&[values], rows)?
                .into_iter()
                .map(|hash| (hash >> 33) as u32)
                .collect()),
            Self::Exact(groups) => {
                let mut digits = vec![0; rows];
                groups.look_up(&KeyBatch { rows, columns: vec![values] }, &mut digits)?;
                Ok(digits)
            }
        }
    }
}

fn is_true(flags: &ArrayRef, row: usize) -> bool {
    flags.as_boolean_opt().is_some_and(|flags| flags.is_valid(row) && flags.value(row))
}

/// Returns each row's mask and the number of masks. Masks are numbered in order of first
/// appearance.
fn masks_of(
    masked: &[&MaskedKey],
    source: &BuildKeys,
    workers: &Workers,
) -> Result<(Vec<u32>, usize)> {
    let keys: Vec<usize> = masked.iter().flat_map(|key| key.mask_keys()).collect();
    let (groups, mut masks) =
        Groups::by_keys(&keys, true, &source.batches, &source.groups, workers)?;
    let (mut dense, mut count) = (vec![NO_GROUP; groups.count()], 0);
    for mask in masks.iter_mut().filter(|mask| **mask != NO_GROUP) {
        if dense[*mask as usize] == NO_GROUP {
            dense[*mask as usize] = count;
            count += 1;
        }
        *mask = dense[*mask as usize];
    }
    Ok((masks, count as usize))
}

/// Builds the index. While there are too many masks, derived keys are dropped, the last first.
/// That only adds candidates, since their equalities are checked again.
/// `inner_keys` is `None` if the inner index only lists whole groups.
pub(crate) fn build(
    masked: &[MaskedKey],
    inner_keys: Option<Vec<usize>>,
    mut source: BuildKeys,
    workers: &Workers,
    build_inner: impl FnOnce(BuildKeys) -> Result<BuiltIndex>,
) -> Result<BuiltIndex> {
    Branch::ParallelRules.count_if(workers.are_several());
    let mut masked: Vec<&MaskedKey> = masked.iter().collect();
    let most_masks = (source.groups.len() / ROWS_PER_MASK).min(MAX_DERIVED_MASKS);
    let mask_of = loop {
        if masked.is_empty() {
            return match inner_keys {
                Some(_) => build_inner(source),
                None => Err(refusal("the build rows have too many masks")),
            };
        }
        let (mask_of, count) = masks_of(&masked, &source, workers)?;
        match masked.iter().rposition(|key| matches!(key, MaskedKey::Derived { .. })) {
            Some(last) if count > most_masks => masked.remove(last),
            _ => break mask_of,
        };
    };
    let numberings = workers
        .map(masked.clone(), &|key, workers| ValueNumbering::build(key, &source, workers))?;
    let (mut buckets, mut masks, mut digits) =
        (BucketTable::new(2 + masked.len(), mask_of.len()), vec![], vec![]);
    let rows = source.batches.iter().flat_map(|batch| (0..batch.rows).map(move |at| (batch, at)));
    for (row, (batch, at)) in rows.enumerate().filter(|&(row, _)| mask_of[row] != NO_GROUP) {
        if mask_of[row] as usize == masks.len() {
            workers.check_cancelled()?;
            masks.push(KeyBatch {
                rows: 1,
                columns: batch.columns.iter().map(|key| key.slice(at, 1)).collect(),
            });
        }
        digits.clear();
        digits.extend([mask_of[row], source.groups[row]]);
        digits.extend(masked.iter().zip(&numberings).map(|(key, (_, numbers))| match key {
            MaskedKey::Wildcard { is_wild, .. } if is_true(&batch.columns[*is_wild], at) => 0,
            _ => numbers[row],
        }));
        source.groups[row] =
            if digits.contains(&NO_GROUP) { NO_GROUP } else { buckets.insert(&digits) };
    }
    source.group_count = buckets.count().max(1);
    let (inner, order) = build_inner(source)?;
    let masked =
        masked.into_iter().cloned().zip(numberings.into_iter().map(|(groups, _)| groups)).collect();
    let inner_keys = inner_keys.unwrap_or_default();
    Ok((Box::new(TupleSpace { masked, masks, buckets, inner, inner_keys }), order))
}

impl JoinIndex for TupleSpace {
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let mut digits = vec![];
        for (key, numbering) in &self.masked {
            digits.push(match key {
                MaskedKey::Wildcard { keys: own, takes_null, .. } => {
                    let values = &keys.columns[own.probe];
                    let nulls = values.logical_nulls().filter(|_| !takes_null);
                    let for_wild = nulls.map(|nulls| {
                        nulls.iter().map(|is_valid| if is_valid { 0 } else { NO_GROUP }).collect()
                    });
                    (numbering.digits(Arc::clone(values))?, for_wild)
                }
                MaskedKey::Derived { derive, .. } => {
                    // The caller can fall back on another method only before the first candidate is
                    // emitted, so any failure must show here.
                    for mask in self.masks.iter().filter(|_| derive.may_fail()) {
                        derive.evaluate(mask, keys)?;
                    }
                    (vec![], None)
                }
            });
        }
        Ok(Box::new(TupleSpaceCursor {
            index: self,
            keys: keys.clone(),
            groups,
            digits,
            next_mask: 0,
            current: None,
        }))
    }

    fn name(&self) -> &'static str {
        "rules"
    }

    fn bytes(&self) -> usize {
        let numberings = self.masked.iter().map(|(_, numbering)| match numbering {
            ValueNumbering::Exact(groups) => groups.bytes(),
            ValueNumbering::Hashed(_) => 0,
        });
        self.buckets.bytes() + self.inner.bytes() + numberings.sum::<usize>()
    }
}

struct TupleSpaceCursor<'a> {
    index: &'a TupleSpace,
    keys: KeyBatch,
    groups: Vec<u32>,
    /// For each masked key, the probe rows' digits; those of a derived key are for the latest mask.
    /// The second part has the digits to use against a wildcard, where a NULL must not match.
    /// `None` stands for all zeros.
    digits: Vec<(Vec<u32>, Option<Vec<u32>>)>,
    next_mask: usize,
    /// The inner index's cursor over the current hits, and the probe row of each hit.
    current: Option<(Box<dyn Cursor + 'a>, UInt32Array)>,
}

impl TupleSpaceCursor<'_> {
    fn look_up_next_mask(&mut self, found: impl FnMut(usize, u32)) -> Result<()> {
        let (mask, masked) = (&self.index.masks[self.next_mask], &self.index.masked);
        for ((key, numbering), digits) in masked.iter().zip(&mut self.digits) {
            if let MaskedKey::Derived { derive, .. } = key {
                digits.0 = numbering.digits(derive.evaluate(mask, &self.keys)?)?;
            }
        }
        let mut tuple = vec![Digits::Same(self.next_mask as u32), Digits::Each(&self.groups)];
        tuple.extend(masked.iter().zip(&self.digits).map(
            |((key, _), (digits, for_wild))| match key {
                MaskedKey::Wildcard { is_wild, .. } if is_true(&mask.columns[*is_wild], 0) => {
                    for_wild.as_deref().map_or(Digits::Same(0), Digits::Each)
                }
                _ => Digits::Each(digits),
            },
        ));
        self.index.buckets.look_up(&tuple, self.keys.rows, found);
        self.next_mask += 1;
        Ok(())
    }

    /// Looks the probe rows up under the next few masks, and starts the inner index on the hits.
    fn start_search(&mut self, demand: Demand) -> Result<()> {
        let (mut rows, mut buckets) = (vec![], vec![]);
        let last_mask = self.index.masks.len().min(self.next_mask + MASKS_PER_FILL);
        while self.next_mask < last_mask && rows.len() < HITS_PER_SEARCH.get() {
            self.look_up_next_mask(|row, bucket| {
                if demand.wants(row) {
                    rows.push(row as u32);
                    buckets.push(bucket);
                }
            })?;
        }
        let rows = UInt32Array::from(rows);
        let keys = self.keys.take(&self.index.inner_keys, &rows)?;
        self.current = Some((self.index.inner.cursor(&keys, buckets)?, rows));
        Ok(())
    }
}

impl Cursor for TupleSpaceCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        if self.current.is_none() && self.next_mask < self.index.masks.len() {
            self.start_search(demand)?;
        }
        let Some((cursor, rows)) = &mut self.current else { return Ok(false) };
        // The inner cursor numbers hits, not probe rows, so the settled rows do not apply to it.
        let demand = Demand { settled: &[], ..demand };
        if !out.renumbering(rows.values(), |out| cursor.fill(demand, out))? {
            self.current = None;
        }
        Ok(true)
    }
}
