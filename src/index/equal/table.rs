//! A hash table over whole keys, which all threads fill at once.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use datafusion::common::Result;
use hashbrown::DefaultHashBuilder;

use super::columns::KeyColumn;
use crate::kernels::{CACHED_BYTES, NO_GROUP, PIECE_ROWS, Workers, bits_where, vectorised};
use crate::tuning::{Branch, ShortCut};

const EMPTY: u32 = 0;
/// So few rows find the slots that they fetched still in the cache.
const TILE_ROWS: usize = 256;
const SPARE_SLOTS: usize = 1 << 15;
/// With this many rows for each key, the table is made again from the distinct keys alone.
pub(crate) const CROWDED: usize = 8;

#[inline(always)]
fn home(hash: u64, slots: usize) -> usize {
    ((u128::from(hash) * slots as u128) >> 64) as usize
}

/// A key's number is that of one row of `keys` that has it.
pub(crate) struct KeyTable {
    pub keys: Vec<KeyColumn>,
    pub rows: usize,
    /// At most half are taken. Each has a row plus one under `row_mask`, and bits of its hash above.
    slots: Vec<AtomicU32>,
    row_mask: u32,
    hasher: DefaultHashBuilder,
}

impl KeyTable {
    /// Gives each row that has a group the number of its key.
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

    /// The same, where the number of a key is a row of `keys` itself.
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

    /// The hashes of some rows. Their slots are read in one short loop, so that the misses overlap.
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

    /// The row in a taken slot, if its key could have this hash.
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

    /// Gives each row that has a group the number of its key, or takes its group away.
    pub fn look_up(&self, keys: &[KeyColumn], groups: &mut [u32]) {
        let (slots, row_mask) = (self.slots.as_slice(), self.row_mask);
        for (tile, start) in groups.chunks_mut(TILE_ROWS).zip((0..).step_by(TILE_ROWS)) {
            let hashes = self.fetched(keys, start..start + tile.len());
            // The first slot settles most rows, without a branch that depends on them.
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
            // The first row with the same bits of a hash nearly always has the same key.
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
