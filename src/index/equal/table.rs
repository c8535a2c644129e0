//! The hash table that gives each distinct equality key a number.
//!
//! It uses open addressing with linear probing. It never grows, and all threads fill it at once by
//! compare-and-swap. A slot takes 32 bits: a row of the key columns, and as many bits of the key's
//! hash as fit beside it. The number of a key is the row that claimed its slot, so numbers are
//! below `rows` but need not be consecutive.
//!
//! Rows are handled in tiles, one step for the whole tile at a time, so that cache misses overlap.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use datafusion::common::Result;
use hashbrown::DefaultHashBuilder;

use super::columns::KeyColumn;
use crate::kernels::{CACHED_BYTES, NO_GROUP, PIECE_ROWS, Workers, bits_where, vectorised};
use crate::tuning::{Branch, ShortCut};

const EMPTY: u32 = 0;
/// A tile is small enough that the slots fetched for it are still in the cache when they are used.
const TILE_ROWS: usize = 256;
const SPARE_SLOTS: usize = 1 << 15;
/// With at least this many rows for each key, the table is rebuilt from the distinct keys alone.
/// Their numbers are then consecutive, which also makes the sorted indexes quicker to search.
pub(super) const CROWDED: usize = 8;

/// The first slot to try, chosen by the high bits of the hash.
#[inline(always)]
fn home(hash: u64, slots: usize) -> usize {
    ((u128::from(hash) * slots as u128) >> 64) as usize
}

/// Maps a key to its number, which is one of the rows of `keys` that have that key.
pub(crate) struct KeyTable {
    pub keys: Vec<KeyColumn>,
    pub rows: usize,
    /// At most half of the slots are taken. A taken slot has its row plus one in the bits of
    /// `row_mask`, and bits of the hash above them.
    slots: Vec<AtomicU32>,
    row_mask: u32,
    hasher: DefaultHashBuilder,
}

impl KeyTable {
    /// Replaces each entry of `groups`, except `NO_GROUP`, by the number of that row's key.
    pub fn build(keys: Vec<KeyColumn>, groups: &mut [u32], workers: &Workers) -> Result<Self> {
        let table = Self::of_rows(keys, groups, workers)?;
        let first_rows = || groups.iter().zip(0..).filter(|&(&group, row)| group == row);
        if first_rows().count() * CROWDED > groups.len() || !ShortCut::CompactedKeys.is_taken() {
            return Ok(table);
        }
        let distinct: Vec<u32> = first_rows().map(|(_, row)| row).collect();
        let keys = table.keys.iter().map(|key| key.take(&distinct)).collect::<Result<_>>()?;
        drop(table);
        let mut numbers = vec![0; groups.len()];
        distinct.iter().zip(0..).for_each(|(&row, number)| numbers[row as usize] = number);
        for group in groups.iter_mut().filter(|group| **group != NO_GROUP) {
            *group = numbers[*group as usize];
        }
        Self::of_rows(keys, &mut vec![0; distinct.len()], workers)
    }

    /// As [`Self::build`], but never rebuilds the table, so the numbers are rows of the given
    /// `keys`.
    pub fn of_rows(keys: Vec<KeyColumn>, groups: &mut [u32], workers: &Workers) -> Result<Self> {
        let rows = groups.len();
        let table = Self {
            keys,
            rows,
            // A small table can afford to be emptier, so that few look-ups take a second step.
            slots: (0..2 * rows + (8 * rows).min(SPARE_SLOTS) + 16)
                .map(|_| AtomicU32::new(EMPTY))
                .collect(),
            row_mask: ((rows + 1).next_power_of_two() - 1) as u32,
            hasher: DefaultHashBuilder::default(),
        };
        Branch::ParallelHashTable.count_if(workers.are_several() && rows > PIECE_ROWS.get());
        let pieces = groups.chunks_mut(PIECE_ROWS.get()).enumerate().collect();
        workers.for_rows(rows).map(pieces, &|(nth, piece): (usize, &mut [u32]), _| {
            for (tile, start) in
                piece.chunks_mut(TILE_ROWS).zip((nth * PIECE_ROWS.get()..).step_by(TILE_ROWS))
            {
                let hashes = table.fetched(&table.keys, start..start + tile.len());
                for ((group, hash), row) in tile.iter_mut().zip(hashes).zip(start..) {
                    if *group != NO_GROUP {
                        *group = table.insert(hash, row);
                    }
                }
            }
            Ok(())
        })?;
        Ok(table)
    }

    /// Returns the hashes of `rows`. For a large table it also reads their first slots in one short
    /// loop, so that the cache misses overlap.
    fn fetched(&self, keys: &[KeyColumn], rows: Range<usize>) -> Vec<u64> {
        let mut hashes = vec![0; rows.len()];
        keys.iter().for_each(|key| key.hash(&self.hasher, rows.clone(), &mut hashes));
        if size_of_val(self.slots.as_slice()) > CACHED_BYTES.get() {
            black_box(hashes.iter().fold(0, |seen, &hash| {
                seen ^ self.slots[home(hash, self.slots.len())].load(Relaxed)
            }));
        }
        hashes
    }

    #[inline(always)]
    fn after(&self, slot: usize) -> usize {
        if slot + 1 == self.slots.len() { 0 } else { slot + 1 }
    }

    /// The row in a taken slot, if the slot's hash bits agree with `hash`.
    #[inline(always)]
    fn row_in(&self, entry: u32, hash: u64) -> Option<u32> {
        ((entry ^ hash as u32) & !self.row_mask == 0).then(|| (entry & self.row_mask) - 1)
    }

    #[inline(always)]
    fn has_key(&self, known: u32, keys: &[KeyColumn], row: usize) -> bool {
        self.keys.iter().zip(keys).all(|(own, key)| key.equals(row, own, known as usize))
    }

    #[inline(always)]
    fn insert(&self, hash: u64, row: usize) -> u32 {
        let (mut slot, own) =
            (home(hash, self.slots.len()), hash as u32 & !self.row_mask | (row as u32 + 1));
        loop {
            let mut entry = self.slots[slot].load(Relaxed);
            if entry == EMPTY {
                match self.slots[slot].compare_exchange(EMPTY, own, Relaxed, Relaxed) {
                    Ok(_) => return row as u32,
                    Err(taken) => entry = taken,
                }
            }
            match self.row_in(entry, hash) {
                Some(known) if self.has_key(known, &self.keys, row) => return known,
                _ => slot = self.after(slot),
            }
        }
    }

    #[inline(always)]
    fn find(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> u32 {
        let mut slot = home(hash, self.slots.len());
        loop {
            let entry = self.slots[slot].load(Relaxed);
            if entry == EMPTY {
                return NO_GROUP;
            }
            match self.row_in(entry, hash) {
                Some(known) if is_wanted(known) => return known,
                _ => slot = self.after(slot),
            }
        }
    }

    /// Replaces each entry of `groups`, except `NO_GROUP`, by the number of that row's key, or by
    /// `NO_GROUP` if the table lacks the key.
    pub fn look_up(&self, keys: &[KeyColumn], groups: &mut [u32]) {
        let (slots, row_mask) = (self.slots.as_slice(), self.row_mask);
        for (tile, start) in groups.chunks_mut(TILE_ROWS).zip((0..).step_by(TILE_ROWS)) {
            let hashes = self.fetched(keys, start..start + tile.len());
            // The first slot settles most rows, without a branch that depends on the data.
            let mut entries = [EMPTY; TILE_ROWS];
            for (entry, &hash) in entries.iter_mut().zip(&hashes) {
                *entry = slots[home(hash, slots.len())].load(Relaxed);
            }
            let mut is_open = [false; TILE_ROWS];
            let rows = tile.iter_mut().zip(&mut is_open).zip(entries.iter().zip(&hashes));
            vectorised(
                #[inline(always)]
                move || {
                    for ((group, is_open), (&entry, &hash)) in rows {
                        let is_live = (*group != NO_GROUP) & (entry != EMPTY);
                        *is_open = is_live & ((entry ^ hash as u32) & !row_mask != 0);
                        *group =
                            if is_live { (entry & row_mask).wrapping_sub(1) } else { NO_GROUP };
                    }
                },
            );
            for at in bits_where(&is_open, |is_open| is_open).set_indices() {
                tile[at] = self.find(hashes[at], |_| true);
            }
            // So far only hash bits were compared. The keys nearly always agree too, so they are
            // checked in bulk, and row by row only if that fails.
            if !self.keys.iter().zip(keys).all(|(own, key)| key.equals_all(start, own, tile)) {
                for ((group, hash), row) in tile.iter_mut().zip(hashes).zip(start..) {
                    if *group != NO_GROUP && !self.has_key(*group, keys, row) {
                        *group = self.find(hash, |known| self.has_key(known, keys, row));
                    }
                }
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.slots.as_slice()) + self.keys.iter().map(KeyColumn::bytes).sum::<usize>()
    }
}
