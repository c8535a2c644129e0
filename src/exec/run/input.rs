//! Reads an input of the join before it is known what will become of its rows.
//!
//! [`BufferedInput`] reads all partitions of an input concurrently, but only as far as it is asked
//! to, and keeps the batches. If the input becomes the build side, those are the build rows. If it
//! becomes the probe side or has to spill, the kept batches and the unread rest turn back into
//! streams, so that no row is lost or read twice.
//!
//! [`within`] enforces `broadcast_join.timeout`, the time that the build side may take to arrive.

use crate::exec::compact::batch_bytes;
use crate::exec::spill::file::{Batches, SpilledBatches};
use crate::options::{BroadcastJoinOptions, Timeout};
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, SpillManager};
use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};

/// The result of reading a stream once, and the rest of that stream.
type Read = (Option<Result<RecordBatch>>, Batches);

pub(crate) struct BufferedInput {
    /// The input's plan, until the first read executes it.
    unopened: Option<(Arc<dyn ExecutionPlan>, Arc<TaskContext>)>,
    pub schema: SchemaRef,
    pub is_unbounded: bool,
    idle: Vec<Batches>,
    reading: FuturesUnordered<SpawnedTask<Read>>,
    /// The batches that were read, none of them empty. Each comes with the bytes of the buffers
    /// that no earlier batch shares.
    kept: Vec<(RecordBatch, usize)>,
    buffers: RecordBatchMemoryCounter,
    pub reservation: MemoryReservation,
    /// The number of rows that have been read. `bytes` is their size, without unused buffer space.
    pub rows: usize,
    pub bytes: usize,
}

impl BufferedInput {
    pub fn new(
        input: &Arc<dyn ExecutionPlan>,
        context: &Arc<TaskContext>,
        reservation: MemoryReservation,
    ) -> Self {
        Self {
            unopened: Some((Arc::clone(input), Arc::clone(context))),
            schema: input.schema(),
            is_unbounded: input.boundedness().is_unbounded(),
            idle: vec![],
            reading: FuturesUnordered::new(),
            kept: vec![],
            buffers: RecordBatchMemoryCounter::new(),
            reservation,
            rows: 0,
            bytes: 0,
        }
    }

    /// Restricts the reading to one partition of the input.
    #[cfg(feature = "ballista")]
    pub fn only(mut self, partition: usize) -> Result<Self> {
        if let Some((input, context)) = self.unopened.take() {
            self.idle.push(input.execute(partition, context)?.boxed());
        }
        Ok(self)
    }

    fn open(&mut self) -> Result<()> {
        let Some((input, context)) = self.unopened.take() else { return Ok(()) };
        for partition in 0..input.output_partitioning().partition_count() {
            self.idle.push(input.execute(partition, Arc::clone(&context))?.boxed());
        }
        Ok(())
    }

    /// Reads and keeps one more batch, or returns false at the end of the input.
    pub async fn read(&mut self) -> Result<bool> {
        self.open()?;
        loop {
            // A source that is always ready would otherwise keep the query from being cancelled.
            tokio::task::consume_budget().await;
            let (batch, batches) = if self.reading.is_empty() && self.idle.len() <= 1 {
                let Some(batches) = self.idle.pop() else { return Ok(false) };
                batches.into_future().await
            } else {
                self.reading.extend(
                    self.idle.drain(..).map(|batches| SpawnedTask::spawn(batches.into_future())),
                );
                let Some(read) = self.reading.next().await else { return Ok(false) };
                joined(read)?
            };
            let Some(batch) = batch.transpose()? else { continue };
            self.idle.push(batches);
            if batch.num_rows() > 0 {
                self.rows += batch.num_rows();
                self.bytes += batch_bytes(&batch);
                let added = self.buffers.count_batch(&batch);
                self.kept.push((batch, added));
                return Ok(true);
            }
        }
    }

    pub fn batches(&self) -> Vec<RecordBatch> {
        self.kept.iter().map(|(batch, _)| batch.clone()).collect()
    }

    pub fn last(&self) -> Option<&RecordBatch> {
        self.kept.last().map(|(batch, _)| batch)
    }

    /// Reserves the memory of the kept batches. Returns false if that is refused or exceeds `most`.
    pub fn reserve(&self, most: usize) -> bool {
        let bytes = self.buffers.memory_usage();
        bytes <= most && self.reservation.try_resize(bytes).is_ok()
    }

    /// Removes the first kept batch. If none is kept, it reads one.
    pub async fn take_first(&mut self) -> Result<Option<RecordBatch>> {
        let has_batch = !self.kept.is_empty() || self.read().await?;
        Ok(has_batch.then(|| self.kept.remove(0).0))
    }

    pub fn put_back(&mut self, batch: RecordBatch) {
        self.kept.insert(0, (batch, 0));
    }

    /// Moves the kept batches to disk, from where they are read again like the rest of the input.
    pub async fn evict(&mut self, manager: &SpillManager) -> Result<()> {
        let kept = std::mem::take(&mut self.kept).into_iter().map(|(batch, _)| Ok(batch));
        self.idle.push(SpilledBatches::of(stream::iter(kept).boxed(), manager).await?.read()?);
        self.buffers = RecordBatchMemoryCounter::new();
        self.reservation.free();
        Ok(())
    }

    pub fn into_kept(self) -> (Vec<RecordBatch>, MemoryReservation) {
        (self.kept.into_iter().map(|(batch, _)| batch).collect(), self.reservation)
    }

    /// Distributes the kept batches and the unread input over `count` streams, kept batches first.
    pub fn into_streams(mut self, count: usize) -> Result<Vec<Batches>> {
        self.open()?;
        let resumed = self.reading.into_iter().map(|task| {
            let rest = |(batch, batches): Read| match batch {
                Some(batch) => stream::iter([batch]).chain(batches).boxed(),
                None => stream::empty().boxed(),
            };
            stream::once(async move { joined(task.await).map(rest) }).try_flatten().boxed()
        });
        let buffered = round_robin(self.idle.into_iter().chain(resumed), count);
        let kept = self.kept.into_iter().map(|(batch, bytes)| {
            (batch, self.reservation.split(bytes.min(self.reservation.size())))
        });
        let streams = round_robin(kept, count).into_iter().zip(buffered).map(|(kept, buffered)| {
            stream::iter(kept)
                .map(|(batch, _)| Ok(batch))
                .chain(stream::select_all(buffered))
                .boxed()
        });
        Ok(streams.collect())
    }
}

pub(crate) fn round_robin<T>(items: impl Iterator<Item = T>, count: usize) -> Vec<Vec<T>> {
    let mut parts: Vec<Vec<T>> = (0..count).map(|_| vec![]).collect();
    items.enumerate().for_each(|(nth, item)| parts[nth % count].push(item));
    parts
}

fn joined(read: Result<Read, tokio::task::JoinError>) -> Result<Read> {
    read.map_err(|cause| match cause.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(cause) => DataFusionError::ExecutionJoin(Box::new(cause)),
    })
}

pub(crate) fn timeout(context: &TaskContext) -> Option<Duration> {
    BroadcastJoinOptions::of(context.session_config().options()).timeout
}

/// Awaits `arrival`, and fails if that takes longer than `timeout`.
pub(crate) async fn within<T>(
    timeout: Option<Duration>,
    arrival: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(limit) = timeout else { return arrival.await };
    let start = tokio::time::Instant::now();
    // A source that blocks its thread gives the timer no chance to fire, so look at the clock too.
    match tokio::time::timeout(limit, arrival).await {
        Ok(arrived) if arrived.is_err() || start.elapsed() <= limit => arrived,
        _ => exec_err!(
            "the broadcast side of a join did not arrive within broadcast_join.timeout ({}). \
             Raise the timeout or set it to none, broadcast the other side, or avoid the broadcast \
             with a NO_BROADCAST hint or broadcast_join.mode = off",
            Timeout(timeout)
        ),
    }
}
