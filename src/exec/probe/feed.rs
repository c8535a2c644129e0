//! Supplies the probe batches, and balances them among the output partitions.
//!
//! The partitions of an input are seldom even, and in this join one batch can be a great deal of
//! work. So each partition reads a little ahead into a shared [`Backlog`], from which all of them
//! take their batches. A partition finishes only when its own input has ended and the backlog is
//! empty, so no batch is left behind.

use std::collections::VecDeque;
use std::task::Poll;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::{BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::tuning::Threshold;

/// Longer batches are cut, which bounds the time and memory that their keys take.
const MAX_ROWS: Threshold = Threshold::new(1 << 16, 256);
/// The last batches are halved down to this length, so that all partitions finish together.
const MIN_SHARED_ROWS: Threshold = Threshold::new(1024, 8);
/// The first batch is cut into this many pieces for each partition, provided that each piece keeps
/// `MIN_FIRST_ROWS` rows and `MIN_SHARED_PAIRS` possible pairs.
const FIRST_PIECES: usize = 8;
const MIN_FIRST_ROWS: Threshold = Threshold::new(256, 4);
const MIN_SHARED_PAIRS: Threshold = Threshold::new(1 << 24, 64);
const BATCHES_PER_PARTITION: usize = 2;

pub(crate) struct Backlog {
    batches: Mutex<VecDeque<RecordBatch>>,
    partitions: usize,
    keeps_batches_whole: bool,
}

impl Backlog {
    pub fn new(
        first: Option<RecordBatch>,
        build_rows: usize,
        partitions: usize,
        keeps_batches_whole: bool,
    ) -> Self {
        let pieces = first.iter().flat_map(|batch| {
            let rows = batch.num_rows();
            // This may be the only batch, and its rows may have many matches, so it is shared out.
            let step = match partitions > 1 && !keeps_batches_whole {
                true => rows
                    .div_ceil(FIRST_PIECES * partitions)
                    .max(MIN_SHARED_PAIRS.get().div_ceil(build_rows.max(1)))
                    .clamp(MIN_FIRST_ROWS.get(), MAX_ROWS.get()),
                false => MAX_ROWS.get(),
            };
            (0..rows).step_by(step).map(move |start| batch.slice(start, step.min(rows - start)))
        });
        Self { batches: Mutex::new(pieces.collect()), partitions, keeps_batches_whole }
    }

    fn has_room(&self) -> bool {
        self.partitions > 1 && self.batches.lock().len() < BATCHES_PER_PARTITION * self.partitions
    }

    fn take(&self, is_near_the_end: bool) -> Option<RecordBatch> {
        let mut batches = self.batches.lock();
        let mut batch = batches.pop_front()?;
        while is_near_the_end
            && !self.keeps_batches_whole
            && batches.len() < self.partitions
            && batch.num_rows() >= 2 * MIN_SHARED_ROWS.get()
        {
            let half = batch.num_rows() / 2;
            batches.push_back(batch.slice(half, batch.num_rows() - half));
            batch = batch.slice(0, half);
        }
        Some(batch)
    }
}

/// A stream cut into batches that are neither empty nor too long.
pub(crate) struct ProbeBatches {
    input: Fuse<BoxStream<'static, Result<RecordBatch>>>,
    rest: Option<RecordBatch>,
}

impl ProbeBatches {
    pub fn new(input: BoxStream<'static, Result<RecordBatch>>) -> Self {
        Self { input: input.fuse(), rest: None }
    }

    /// This is cancel safe: no rows are lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let batch = match self.rest.take() {
                Some(rest) => Some(rest),
                None => self.input.try_next().await?,
            };
            match batch {
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) if batch.num_rows() > MAX_ROWS.get() => {
                    self.rest =
                        Some(batch.slice(MAX_ROWS.get(), batch.num_rows() - MAX_ROWS.get()));
                    return Ok(Some(batch.slice(0, MAX_ROWS.get())));
                }
                other => return Ok(other),
            }
        }
    }

    /// Moves the batches that are ready into the backlog, and returns the next batch of any
    /// partition.
    pub async fn next_shared(&mut self, backlog: &Backlog) -> Result<Option<RecordBatch>> {
        while backlog.has_room()
            && let Poll::Ready(ready) = futures::poll!(std::pin::pin!(self.next()))
            && let Some(batch) = ready?
        {
            backlog.batches.lock().push_back(batch);
        }
        if let Some(batch) = backlog.take(self.input.is_done()) {
            return Ok(Some(batch));
        }
        Ok(self.next().await?.or_else(|| backlog.take(true)))
    }
}
