//! What the partitions of one execution share.
//!
//! No partition ever waits for another. Shared work is a future that any of
//! them can drive, and the last one to finish emits the broadcast side's rows.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, SharedResult, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::collect::{Collected, collect};
use super::feed::Backlog;
use super::join::Join;
use super::metrics::Metrics;
use super::spill::Spilled;
use super::table::{Material, Table};
use super::timeout::within;
use crate::options::BroadcastJoinOptions;

type SharedWork<T> = Shared<BoxFuture<'static, SharedResult<Arc<T>>>>;

fn share<T: 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> SharedWork<T> {
    catching(work).map(|result| result.map(Arc::new).map_err(Arc::new)).boxed().shared()
}

/// Turns a panic into an error, which can be passed to the other partitions.
pub(super) async fn catching<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic: Box<dyn Any + Send>| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(exec_datafusion_err!(
            "a broadcast join stopped on a panic: {}",
            message.unwrap_or("no message")
        ))
    })
}

pub(super) enum BroadcastSide {
    Empty,
    InMemory(Held),
    OnDisk(Spilled),
}

pub(super) struct Held {
    /// Until they are handed to `table`.
    batches: Mutex<Vec<RecordBatch>>,
    table: OnceLock<SharedWork<Table>>,
    reservation: Arc<MemoryReservation>,
}

impl Held {
    /// The first caller starts the build, with its batch as the sample.
    pub async fn table(
        &self,
        execution: &Execution,
        sample: &RecordBatch,
        metrics: &Metrics,
    ) -> Result<Arc<Table>> {
        let table = self.table.get_or_init(|| {
            let material = Material {
                join: Arc::clone(&execution.join),
                batches: std::mem::take(&mut self.batches.lock()),
                probe_sample: sample.clone(),
                metrics: metrics.clone(),
            };
            let (threads, reservation) = (execution.threads(), Arc::clone(&self.reservation));
            share(async move {
                let table = material.build(threads).await?;
                reservation.resize(table.bytes());
                Ok(table)
            })
        });
        table.clone().await.map_err(DataFusionError::Shared)
    }

    /// The table, if any partition had rows to probe it with.
    pub async fn table_if_built(&self) -> Result<Option<Arc<Table>>> {
        let Some(table) = self.table.get() else { return Ok(None) };
        table.clone().await.map(Some).map_err(DataFusionError::Shared)
    }

    pub fn take_batches(&self) -> Vec<RecordBatch> {
        std::mem::take(&mut self.batches.lock())
    }
}

pub(super) struct Execution {
    pub join: Arc<Join>,
    pub context: Arc<TaskContext>,
    pub partitions: usize,
    pub backlog: Backlog,
    broadcast: SharedWork<BroadcastSide>,
    unfinished: AtomicUsize,
    failure: OnceLock<Arc<DataFusionError>>,
}

impl Execution {
    pub fn new(
        join: Arc<Join>,
        input: Arc<dyn ExecutionPlan>,
        partitions: usize,
        context: Arc<TaskContext>,
        metrics: Metrics,
    ) -> Result<Self> {
        let input = execute_stream(input, Arc::clone(&context))?;
        let timeout = BroadcastJoinOptions::of(context.session_config().options()).timeout;
        let broadcast = share({
            let (join, context) = (Arc::clone(&join), Arc::clone(&context));
            async move {
                Ok(
                    match within(timeout, collect(&join, input, &context, partitions, &metrics))
                        .await?
                    {
                        Collected::InMemory(batches, _) if batches.is_empty() => {
                            BroadcastSide::Empty
                        }
                        Collected::InMemory(batches, reservation) => {
                            BroadcastSide::InMemory(Held {
                                batches: Mutex::new(batches),
                                table: OnceLock::new(),
                                reservation: Arc::new(reservation),
                            })
                        }
                        Collected::OnDisk(spilled) => BroadcastSide::OnDisk(spilled),
                    },
                )
            }
        });
        let unfinished = AtomicUsize::new(partitions);
        let backlog = Backlog::new(partitions, join.prefers_long_batches());
        Ok(Self {
            join,
            context,
            partitions,
            backlog,
            broadcast,
            unfinished,
            failure: OnceLock::new(),
        })
    }

    pub async fn broadcast_side(&self) -> Result<Arc<BroadcastSide>> {
        self.broadcast.clone().await.map_err(DataFusionError::Shared)
    }

    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        cores.min(self.context.session_config().target_partitions())
    }

    /// Returns whether every partition has now finished probing. If so, all their marks are visible.
    pub fn finish_partition(&self) -> bool {
        self.unfinished.fetch_sub(1, Ordering::AcqRel) == 1
    }

    /// Makes the other partitions fail too, and returns the first error.
    pub fn fail(&self, error: DataFusionError) -> DataFusionError {
        DataFusionError::Shared(Arc::clone(self.failure.get_or_init(|| match error {
            DataFusionError::Shared(shared) => shared,
            own => Arc::new(own),
        })))
    }

    pub fn check_failure(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(DataFusionError::Shared(Arc::clone(error))))
    }
}

/// Hands the partitions of a plan the execution that they belong to.
#[derive(Default)]
pub(super) struct Executions {
    /// An execution and the partitions that have joined it. It is let go once
    /// all have, so that its memory is freed with their streams.
    starting: Mutex<Option<(Arc<Execution>, Vec<bool>)>>,
}

impl Executions {
    pub fn join(
        &self,
        partition: usize,
        start: impl FnOnce() -> Result<Execution>,
    ) -> Result<Arc<Execution>> {
        let mut starting = self.starting.lock();
        // A partition that comes a second time begins another execution.
        let (execution, mut joined) = match starting.take().filter(|(_, joined)| !joined[partition])
        {
            Some(open) => open,
            None => {
                let execution = start()?;
                let joined = vec![false; execution.partitions];
                (Arc::new(execution), joined)
            }
        };
        joined[partition] = true;
        if joined.contains(&false) {
            *starting = Some((Arc::clone(&execution), joined));
        }
        Ok(execution)
    }
}
