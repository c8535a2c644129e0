//! The broadcast side, from its arrival until it can be probed. Executions may share it.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::get_available_parallelism;
use datafusion::execution::TaskContext;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::arrival::lanes::{Lanes, dealt};
use super::shared::SharedWork;
use super::tables::Tables;
use crate::exec::build::effort::ProbeRows;
use crate::exec::build::material::{Built, Material};
use crate::exec::join::Join;
use crate::exec::memory::{Memory, can_spill, most_held, new_reservation, pool_limit};
use crate::exec::metrics::Metrics;
use crate::exec::spill::buckets::Dealer;
use crate::exec::spill::chunks::Spilled;
use crate::exec::spill::file::{Batches, Saved, spill_manager};
use crate::index::{KeyHasher, MAX_ROWS};
use crate::tuning::Threshold;

/// More readers than cores would only make each one's share of memory smaller.
const MIN_READERS: usize = 4;
/// Tests build in parallel even on a machine with one core.
const MIN_THREADS: Threshold = Threshold::new(1, 3);

/// What holding a side depends on.
#[derive(Clone)]
pub(crate) struct Holder {
    pub join: Arc<Join>,
    pub context: Arc<TaskContext>,
    pub metrics: Metrics,
    /// The most partitions that probe at once.
    pub partitions: usize,
    /// Other executions probe the same rows, and name them by their order of arrival.
    pub is_shared: bool,
    /// A larger side goes to disk even if it would fit.
    pub most_bytes: usize,
}

#[derive(Clone)]
pub(crate) enum Prepared {
    InMemory(Arc<Tables>),
    OnDisk(Arc<Spilled>),
}

pub(crate) enum BroadcastSide {
    Empty,
    InMemory(Box<Held>),
    OnDisk(Arc<Spilled>),
}

pub(crate) struct Held {
    holder: Holder,
    rows: usize,
    /// Until they are handed to `prepared`.
    pub batches: Mutex<Vec<RecordBatch>>,
    prepared: OnceLock<SharedWork<Prepared>>,
    memory: Arc<Memory>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.memory.release();
    }
}

impl Holder {
    pub fn threads(&self) -> usize {
        get_available_parallelism()
            .max(MIN_THREADS.get())
            .min(self.context.session_config().target_partitions())
    }

    fn readers(&self) -> usize {
        self.partitions.min(get_available_parallelism().max(MIN_READERS))
    }

    /// Whether the held rows may lose their order of arrival, which others know them by.
    pub fn may_partition(&self) -> bool {
        !self.is_shared && !self.join.ranks_for_held_rows()
    }

    fn deals(&self) -> bool {
        self.join.is_keyed() && self.may_partition()
    }

    fn spilling_tasks(&self) -> usize {
        if self.deals() { self.readers() } else { 1 }
    }

    /// Reads the rest of the side into memory, or all of it onto disk if it does not fit.
    pub async fn collect(&self, mut lanes: Lanes) -> Result<BroadcastSide> {
        let most = if can_spill(&self.context) { self.most_bytes } else { usize::MAX };
        loop {
            if lanes.rows > MAX_ROWS
                || lanes.bytes > most
                || !lanes.reserve(most_held(&self.context))
            {
                let schema = Arc::clone(&lanes.schema);
                let inputs = lanes.into_streams(self.spilling_tasks())?;
                return self.spill(inputs, schema).await.map(BroadcastSide::OnDisk);
            }
            if !lanes.read().await? {
                break;
            }
        }
        let (rows, (batches, reservation)) = (lanes.rows, lanes.into_kept());
        if rows == 0 {
            return Ok(BroadcastSide::Empty);
        }
        Ok(BroadcastSide::InMemory(Box::new(Held {
            holder: self.clone(),
            rows,
            batches: Mutex::new(batches),
            prepared: OnceLock::new(),
            memory: Arc::new(Memory::new(reservation, &self.context)),
        })))
    }

    async fn spill(&self, inputs: Vec<Batches>, schema: SchemaRef) -> Result<Arc<Spilled>> {
        let manager = spill_manager(schema, &self.context, &self.metrics);
        let hasher = self.deals().then(KeyHasher::default);
        let buckets = match &hasher {
            Some(hasher) => {
                Dealer::by_keys(hasher, &self.join.keys.broadcast, pool_limit(&self.context))
                    .deal(inputs, &manager)
                    .await?
            }
            None => vec![Saved::of(stream::iter(inputs).flatten().boxed(), &manager).await?],
        };
        let reservation = new_reservation(&self.join, &self.context);
        Spilled::new(&self.join, buckets, hasher, self.readers(), reservation).map(Arc::new)
    }

    async fn prepare(self, material: Material, memory: Arc<Memory>) -> Result<Prepared> {
        let batches = match material.build(self.threads()).await? {
            Built::Table(table) => {
                let tables = Tables::new(Arc::clone(&self.join), *table, memory, self.threads());
                return Ok(Prepared::InMemory(Arc::new(tables)));
            }
            Built::Refused(batches) => batches,
        };
        let schema = batches[0].schema();
        let hands = dealt(batches.into_iter().map(Ok), self.spilling_tasks());
        memory.release();
        let inputs = hands.into_iter().map(|hand| stream::iter(hand).boxed()).collect();
        self.spill(inputs, schema).await.map(Prepared::OnDisk)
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

impl Held {
    /// The first caller starts the build, with its batch as the sample.
    pub async fn prepared(&self, sample: &RecordBatch, probe_rows: ProbeRows) -> Result<Prepared> {
        let prepared = self.prepared.get_or_init(|| {
            let material = Material {
                join: Arc::clone(&self.holder.join),
                batches: std::mem::take(&mut self.batches.lock()),
                probe_sample: sample.clone(),
                probe_rows,
                memory: Some(Arc::clone(&self.memory)),
                metrics: self.holder.metrics.clone(),
            };
            SharedWork::new(self.holder.clone().prepare(material, Arc::clone(&self.memory)))
        });
        Ok(Prepared::clone(&*prepared.get().await?))
    }
}

/// A side that the tasks of a cluster's executor share.
#[cfg(feature = "ballista")]
pub(crate) struct Broadcast(SharedWork<BroadcastSide>);

#[cfg(feature = "ballista")]
impl Broadcast {
    pub(in crate::exec) fn new(holder: Holder, lanes: Lanes) -> Self {
        Self(SharedWork::new(async move {
            super::arrival::deadline::within(
                super::arrival::deadline::timeout(&holder.context),
                holder.collect(lanes),
            )
            .await
        }))
    }

    pub(in crate::exec) async fn side(&self) -> Result<Arc<BroadcastSide>> {
        self.0.get().await
    }

    pub fn is_probed(&self) -> bool {
        self.0
            .peek()
            .is_some_and(|side| side.as_ref().is_ok_and(|side| Arc::strong_count(side) > 1))
    }

    pub fn has_failed(&self) -> bool {
        self.0.peek().is_some_and(|side| match side.as_deref() {
            Ok(BroadcastSide::InMemory(held)) => {
                held.prepared.get().and_then(SharedWork::peek).is_some_and(Result::is_err)
            }
            other => other.is_err(),
        })
    }
}
