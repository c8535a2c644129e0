//! The broadcast side, once it has arrived. It is only ever read, so executions may share it.
//!
//! Shared work is a future that any partition can drive, so none waits for another.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, SharedResult, exec_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::collect::{Collected, collect};
use super::deadline::within;
use crate::exec::build::material::Material;
use crate::exec::build::table::Table;
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::exec::spill::chunks::Spilled;
use crate::options::BroadcastJoinOptions;

type SharedWork<T> = Shared<BoxFuture<'static, SharedResult<Arc<T>>>>;

fn share<T: 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> SharedWork<T> {
    catching(work).map(|result| result.map(Arc::new).map_err(Arc::new)).boxed().shared()
}

/// Turns a panic into an error, which can be passed to the other partitions.
pub(crate) async fn catching<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic: Box<dyn Any + Send>| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(exec_datafusion_err!(
            "a broadcast join stopped on a panic: {}",
            message.unwrap_or("no message")
        ))
    })
}

pub(crate) struct Broadcast(SharedWork<BroadcastSide>);

pub(crate) enum BroadcastSide {
    Empty,
    InMemory(Held),
    OnDisk(Spilled),
}

impl Broadcast {
    /// `readers` is the most partitions that will probe it at once.
    pub(crate) fn new(
        join: Arc<Join>,
        input: SendableRecordBatchStream,
        readers: usize,
        context: Arc<TaskContext>,
        metrics: Metrics,
    ) -> Self {
        let timeout = BroadcastJoinOptions::of(context.session_config().options()).timeout;
        Self(share(async move {
            let collected = within(timeout, collect(&join, input, &context, readers, &metrics));
            Ok(match collected.await? {
                Collected::InMemory(batches, _) if batches.is_empty() => BroadcastSide::Empty,
                Collected::InMemory(batches, reservation) => BroadcastSide::InMemory(Held {
                    rows: batches.iter().map(RecordBatch::num_rows).sum(),
                    join,
                    batches: Mutex::new(batches),
                    table: OnceLock::new(),
                    reservation: Arc::new(reservation),
                }),
                Collected::OnDisk(spilled) => BroadcastSide::OnDisk(spilled),
            })
        }))
    }

    pub(crate) async fn side(&self) -> Result<Arc<BroadcastSide>> {
        self.0.clone().await.map_err(DataFusionError::Shared)
    }

    #[cfg(feature = "ballista")]
    pub fn has_failed(&self) -> bool {
        self.0.peek().is_some_and(|side| match side.as_deref() {
            Ok(BroadcastSide::InMemory(held)) => {
                held.table.get().and_then(Shared::peek).is_some_and(Result::is_err)
            }
            other => other.is_err(),
        })
    }
}

impl BroadcastSide {
    pub fn rows(&self) -> usize {
        match self {
            Self::Empty => 0,
            Self::InMemory(held) => held.rows,
            Self::OnDisk(spilled) => spilled.rows,
        }
    }
}

pub(crate) struct Held {
    join: Arc<Join>,
    rows: usize,
    /// Until they are handed to `table`.
    batches: Mutex<Vec<RecordBatch>>,
    table: OnceLock<SharedWork<Table>>,
    reservation: Arc<MemoryReservation>,
}

impl Held {
    /// The first caller starts the build, with its batch as the sample.
    pub async fn table(
        &self,
        sample: &RecordBatch,
        threads: impl FnOnce() -> usize,
        metrics: &Metrics,
    ) -> Result<Arc<Table>> {
        let table = self.table.get_or_init(|| {
            let material = Material {
                join: Arc::clone(&self.join),
                batches: self.take_batches(),
                probe_sample: sample.clone(),
                metrics: metrics.clone(),
            };
            let (threads, reservation) = (threads(), Arc::clone(&self.reservation));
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
