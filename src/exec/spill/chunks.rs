//! A build side on disk, and its reading in *chunks* for a block nested loop.
//!
//! A chunk is as many rows as fit in one reader's share of memory, together with the table that
//! will be built of them. A *reader* is an output partition that works on the spilled side. Chunks
//! follow the order of the file, so a row's number is the chunk's start plus its offset.

use std::collections::VecDeque;
use std::sync::OnceLock;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;

use super::file::{Batches, SpilledBatches, cannot_spill, pieces};
use crate::exec::build::memory_estimate::MemoryEstimate;
use crate::exec::join::Join;
use crate::exec::memory::pool_limit;
use crate::index::{KeyHasher, MAX_ROWS};
use crate::kernels::Role;

/// A chunk is made of at least about this many slices, so that it fills its share of memory well.
const SLICES_PER_CHUNK: usize = 8;

pub(crate) struct SpilledSide {
    /// The spill partitions. There is only one, unless the rows were partitioned with `hasher`.
    pub buckets: Vec<SpilledBatches>,
    pub hasher: Option<KeyHasher>,
    pub rows: usize,
    /// The number of readers, and so the most chunks that are in memory at once.
    pub readers: usize,
    share: OnceLock<usize>,
    pub reservation: MemoryReservation,
}

impl SpilledSide {
    pub fn new(
        join: &Join,
        buckets: Vec<SpilledBatches>,
        hasher: Option<KeyHasher>,
        readers: usize,
        reservation: MemoryReservation,
    ) -> Result<Self> {
        let rows: usize = buckets.iter().map(|bucket| bucket.rows).sum();
        if join.tracks(Role::Build) {
            reservation.try_grow(rows / 8).map_err(cannot_spill)?;
        }
        Ok(Self { buckets, hasher, rows, readers, share: OnceLock::new(), reservation })
    }

    /// The bytes that each reader may use. The first call reserves up to half of the pool for all
    /// readers together, so that none has to wait for memory.
    pub fn share(&self, context: &TaskContext) -> usize {
        *self.share.get_or_init(|| {
            let all_bytes = || self.buckets.iter().map(|bucket| bucket.bytes).sum();
            let mut budget = pool_limit(context).unwrap_or_else(all_bytes) / 2;
            while budget > 0 && self.reservation.try_grow(budget).is_err() {
                budget /= 2;
            }
            budget / self.readers
        })
    }
}

pub(crate) struct Chunks {
    batches: Batches,
    /// Rows that have been read, but are in no chunk yet.
    slices: VecDeque<RecordBatch>,
    share: usize,
    /// The extra memory for a single row that is larger than the share.
    excess: MemoryReservation,
}

impl Chunks {
    pub fn new(saved: &SpilledBatches, share: usize, excess: MemoryReservation) -> Result<Self> {
        Ok(Self { batches: saved.read()?, slices: VecDeque::new(), share, excess })
    }

    /// Returns the batches of the next chunk, or none at the end. Drop the previous chunk first.
    pub async fn next(&mut self, join: &Join) -> Result<Vec<RecordBatch>> {
        let (mut chunk, mut estimate) = (vec![], MemoryEstimate::new(join));
        self.excess.free();
        while let Some(slice) = self.next_slice(join).await? {
            estimate.add(&slice);
            let excess = estimate.peak().saturating_sub(self.share);
            if !chunk.is_empty() && (excess > 0 || estimate.rows > MAX_ROWS) {
                self.slices.push_front(slice);
                break;
            }
            self.excess.try_resize(excess).map_err(cannot_spill)?;
            chunk.push(slice);
        }
        Ok(chunk)
    }

    async fn next_slice(&mut self, join: &Join) -> Result<Option<RecordBatch>> {
        while self.slices.is_empty()
            && let Some(batch) = self.batches.try_next().await?
        {
            self.slices.extend(pieces(batch, |slice| {
                let mut estimate = MemoryEstimate::new(join);
                estimate.add(slice);
                estimate.peak() > self.share / SLICES_PER_CHUNK
            })?);
        }
        Ok(self.slices.pop_front())
    }
}
