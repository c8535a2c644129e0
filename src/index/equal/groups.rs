//! Numbers the *groups*, the sets of rows with equal equality keys. Every index searches within a
//! group, so none of them has to compare equality keys itself.
//!
//! If the build keys lie close together, as small integers or dates do, the number is computed
//! directly: each key is one digit of a mixed-radix number. Otherwise a hash table assigns it.
//!
//! ```text
//! a in 10..=12, b in 0..=4      group = (a - 10) * 5 + b
//! ```
//!
//! Either way, some numbers below [`Groups::count`] may have no build rows. A row that can match
//! nothing gets [`NO_GROUP`].

use std::slice::from_ref;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::columns::KeyColumn;
use super::sampled::{Chunked, table_of_few_keys};
use super::table::KeyTable;
use crate::kernels::{
    KeyBatch, NO_GROUP, PerRole, Role, Workers, fit_words, for_each_null, map_in_place, valid_ends,
    vectorised, words,
};
use crate::tuning::ShortCut;

/// Groups are numbered directly if that takes at most this many numbers for each row, plus
/// `FEW_NUMBERS`.
const SPARSEST: u64 = 6;
const FEW_NUMBERS: u64 = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Equality {
    pub keys: PerRole<usize>,
    pub nulls_match: bool,
}

/// One key as a digit of the group number: its 64-bit normalized form less `least`.
#[derive(Clone, Copy)]
struct Digit {
    least: u64,
    /// The size of the range of build keys. If NULLs match, this is also the digit for NULL.
    values: u64,
    /// `values`, plus one if NULLs match.
    base: u64,
}

enum Numbering {
    /// A digit for each key.
    Dense(Vec<Digit>),
    Hashed(KeyTable),
}

pub(crate) struct Groups {
    equalities: Vec<Equality>,
    numbering: Numbering,
}

impl Groups {
    /// On entry, `groups` has zero for each build row that may match and `NO_GROUP` for the others.
    /// On return it has each row's group.
    pub fn build(
        equalities: &[Equality],
        batches: &[KeyBatch],
        groups: &mut [u32],
        workers: &Workers,
    ) -> Result<Self> {
        let column = |equality: &Equality| -> Vec<ArrayRef> {
            batches.iter().map(|batch| batch.columns[equality.keys.build].clone()).collect()
        };
        let columns: Vec<Vec<ArrayRef>> = equalities.iter().map(column).collect();
        let Some(digits) = digits(equalities, &columns, groups.len())? else {
            for (equality, chunks) in equalities.iter().zip(&columns) {
                drop_nulls(equality, chunks, groups);
            }
            let chunked = |chunks: Vec<ArrayRef>| fit_words(&chunks).map(|fit| (chunks, fit));
            let columns: Vec<Chunked> = columns.into_iter().map(chunked).collect::<Result<_>>()?;
            let key = |(chunks, as_words): Chunked, _: &Workers| KeyColumn::new(&chunks, as_words);
            let numbering =
                Numbering::Hashed(match table_of_few_keys(&columns, groups, workers)? {
                    Some(table) => table,
                    None => KeyTable::build(workers.map(columns, &key)?, groups, workers)?,
                });
            return Ok(Self { equalities: equalities.to_vec(), numbering });
        };
        let dense = Self { equalities: equalities.to_vec(), numbering: Numbering::Dense(digits) };
        let mut rest = groups;
        for batch in batches {
            workers.check_cancelled()?;
            let (of_batch, later) = rest.split_at_mut(batch.rows);
            dense.number(Role::Build, batch, of_batch)?;
            rest = later;
        }
        Ok(dense)
    }

    /// Numbers the rows that have a group by their values of `keys`, and returns each row's number
    /// too. A look-up in the result takes a batch with just those columns, in that order.
    pub fn by_keys(
        keys: &[usize],
        nulls_match: bool,
        batches: &[KeyBatch],
        groups: &[u32],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let equal = |(probe, &build)| Equality { keys: PerRole { build, probe }, nulls_match };
        let equalities = Vec::from_iter(keys.iter().enumerate().map(equal));
        let live = groups.iter().map(|&group| if group == NO_GROUP { group } else { 0 });
        let mut numbers = Vec::from_iter(live);
        Ok((Self::build(&equalities, batches, &mut numbers, workers)?, numbers))
    }

    /// Fills `groups` for a probe batch, as [`Self::build`] does for the build side.
    pub fn look_up(&self, batch: &KeyBatch, groups: &mut [u32]) -> Result<()> {
        self.number(Role::Probe, batch, groups)?;
        debug_assert!(groups.iter().all(|&own| own == NO_GROUP || (own as usize) < self.count()));
        Ok(())
    }

    fn number(&self, role: Role, batch: &KeyBatch, groups: &mut [u32]) -> Result<()> {
        let keys =
            || self.equalities.iter().map(|equality| from_ref(&batch.columns[equality.keys[role]]));
        for (equality, key) in self.equalities.iter().zip(keys()) {
            drop_nulls(equality, key, groups);
        }
        match &self.numbering {
            Numbering::Dense(digits) => {
                for (&Digit { least, values, base }, key) in digits.iter().zip(keys()) {
                    let mut offsets = words(key)?;
                    let known = if base > values && key[0].logical_null_count() > 0 {
                        // A key just above the range must not be taken for the digit of NULL.
                        map_in_place(&mut offsets, |word| {
                            if word.wrapping_sub(least) < values {
                                word
                            } else {
                                least.wrapping_sub(1)
                            }
                        });
                        for_each_null(key, |row| offsets[row] = least.wrapping_add(values));
                        base
                    } else {
                        values
                    };
                    vectorised(
                        #[inline(always)]
                        || {
                            for (group, word) in groups.iter_mut().zip(&offsets) {
                                let offset = word.wrapping_sub(least);
                                let number =
                                    group.wrapping_mul(base as u32).wrapping_add(offset as u32);
                                *group = if (*group != NO_GROUP) & (offset < known) {
                                    number
                                } else {
                                    NO_GROUP
                                };
                            }
                        },
                    );
                }
            }
            Numbering::Hashed(table) => {
                let keys =
                    keys().zip(&table.keys).map(|(key, own)| KeyColumn::new(key, own.is_words()));
                table.look_up(&keys.collect::<Result<Vec<_>>>()?, groups);
            }
        }
        Ok(())
    }

    /// Every group number is below this.
    pub fn count(&self) -> usize {
        match &self.numbering {
            Numbering::Dense(digits) => digits.iter().map(|digit| digit.base as usize).product(),
            Numbering::Hashed(table) => table.rows.max(1),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.numbering {
            Numbering::Dense(_) => 0,
            Numbering::Hashed(table) => table.bytes(),
        }
    }
}

fn drop_nulls(equality: &Equality, chunks: &[ArrayRef], groups: &mut [u32]) {
    if !equality.nulls_match {
        for_each_null(chunks, |row| groups[row] = NO_GROUP);
    }
}

/// The digits for numbering the groups directly, or `None` if the keys must be hashed.
fn digits(
    equalities: &[Equality],
    columns: &[Vec<ArrayRef>],
    rows: usize,
) -> Result<Option<Vec<Digit>>> {
    let mut room = (SPARSEST * rows as u64 + FEW_NUMBERS).min(NO_GROUP.into());
    let mut digits = vec![];
    for (equality, chunks) in equalities.iter().zip(columns) {
        if !fit_words(chunks)? {
            return Ok(None);
        }
        let (mut least, mut greatest) = (u64::MAX, 0);
        for chunk in chunks {
            if let Some([low, high]) = valid_ends(chunk)? {
                (least, greatest) = (least.min(low), greatest.max(high));
            }
            if greatest.saturating_sub(least) >= room {
                return Ok(None);
            }
        }
        let values = greatest.saturating_sub(least) + 1;
        let base = values + u64::from(equality.nulls_match);
        room /= base;
        digits.push(Digit { least, values, base });
    }
    Ok((room > 0 && ShortCut::DenseKeys.is_taken()).then_some(digits))
}
