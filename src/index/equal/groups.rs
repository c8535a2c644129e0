//! Numbers the groups of rows with equal keys, so that every index can search within one.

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

/// Keys are their own numbers if that leaves at most this many numbers for each row.
const SPARSEST: u64 = 6;
const FEW_NUMBERS: u64 = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Equality {
    pub keys: PerRole<usize>,
    pub nulls_match: bool,
}

/// The values of one key, which lie close together. NULL comes after them.
#[derive(Clone, Copy)]
struct Digit {
    least: u64,
    values: u64,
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
    /// `groups` has a zero for each row that may match, and gets the number of its group.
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
            let columns =
                columns.into_iter().map(|chunks| fit_words(&chunks).map(|fit| (chunks, fit)));
            let columns: Vec<Chunked> = columns.collect::<Result<_>>()?;
            let numbering =
                Numbering::Hashed(match table_of_few_keys(&columns, groups, workers)? {
                    Some(table) => table,
                    None => {
                        let keys = workers.map(columns, &|(chunks, as_words), _| {
                            KeyColumn::new(&chunks, as_words)
                        })?;
                        KeyTable::build(keys, groups, workers)?
                    }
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

    /// As [`Self::build`], for probe rows. A number need not have any broadcast rows.
    pub fn look_up(&self, batch: &KeyBatch, groups: &mut [u32]) -> Result<()> {
        self.number(Role::Probe, batch, groups)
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

/// `None` if the keys must be hashed.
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
