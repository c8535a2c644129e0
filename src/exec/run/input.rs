//! Reads all partitions of an input side by side, a batch at a time, and only as far as asked.
//!
//! The limit on how long a broadcast side may take to arrive.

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

type Read = (Option<Result<RecordBatch>>, Batches);

pub(crate) struct BufferedInput {
    /// Until the first read.
    unopened: Option<(Arc<dyn ExecutionPlan>, Arc<TaskContext>)>,
    pub schema: SchemaRef,
    pub is_unbounded: bool,
    idle: Vec<Batches>,
    reading: FuturesUnordered<SpawnedTask<Read>>,
    /// None is empty. Each comes with the bytes that it was the first to keep alive.
    kept: Vec<(RecordBatch, usize)>,
    buffers: RecordBatchMemoryCounter,
    pub reservation: MemoryReservation,
    /// The rows that have been read, and their own bytes.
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

    /// Leaves out the input's other partitions.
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

    /// Keeps one more batch, or returns false at the end.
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

    pub fn last(&self) -> Option<&RecordBatch> {
        self.kept.last().map(|(batch, _)| batch)
    }

    /// Reserves what the kept batches take, unless that is refused or over `most`.
    pub fn reserve(&self, most: usize) -> bool {
        let bytes = self.buffers.memory_usage();
        bytes <= most && self.reservation.try_resize(bytes).is_ok()
    }

    /// The first batch that is kept, or else the next.
    pub async fn take_first(&mut self) -> Result<Option<RecordBatch>> {
        let has_batch = !self.kept.is_empty() || self.read().await?;
        Ok(has_batch.then(|| self.kept.remove(0).0))
    }

    pub fn put_back(&mut self, batch: RecordBatch) {
        self.kept.insert(0, (batch, 0));
    }

    /// Moves the kept batches to disk. They will be read again.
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

    /// Deals all that is left among `count` streams, the kept batches first.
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
