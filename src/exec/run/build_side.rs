//! The build side, from its arrival until it can be probed.
//!
//! This takes two steps. [`BuildEnv::collect`] reads the rows, and [`InMemorySide::prepared`]
//! builds the table once the first probe batch is known. If either runs out of memory, the whole
//! side goes to disk, hash partitioned if the join has equality keys and may reorder its build
//! rows. The tasks on a cluster's executor can share one side, and so one table.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::get_available_parallelism;
use datafusion::execution::TaskContext;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::input::{BufferedInput, round_robin};
use super::shared::SharedWork;
use super::tables::JoinTables;
use crate::exec::build::input::{BuildInput, BuildOutcome};
use crate::exec::build::pairs_or_states::Attempt;
use crate::exec::build::strategy::ProbeRows;
use crate::exec::join::Join;
use crate::exec::memory::{Memory, can_spill, memory_ceiling, new_reservation};
use crate::exec::metrics::Metrics;
use crate::exec::spill::chunks::SpilledSide;
use crate::exec::spill::file::{Batches, SpilledBatches, spill_manager};
use crate::exec::spill::partitioner::SpillPartitioner;
use crate::index::{KeyHasher, MAX_ROWS};
use crate::tuning::Threshold;

/// Readers of a spilled side are limited to the number of cores, or to this if it is greater. More
/// readers would only make each one's share of memory smaller.
const MIN_READERS: usize = 4;
/// Tests build in parallel even on a machine with one core.
const MIN_THREADS: Threshold = Threshold::new(1, 3);

/// What collecting and indexing the build side needs to know of its execution.
#[derive(Clone)]
pub(crate) struct BuildEnv {
    pub join: Arc<Join>,
    pub context: Arc<TaskContext>,
    pub metrics: Metrics,
    /// The most partitions that probe at once.
    pub partitions: usize,
    /// Whether other executions probe the same rows, and identify them by their order of arrival.
    pub is_shared: bool,
    /// A side with more bytes than this goes to disk even if it would fit.
    pub most_bytes: usize,
}

/// A build side that is ready to be probed.
#[derive(Clone)]
pub(crate) enum ProbeTarget {
    InMemory(Arc<JoinTables>),
    OnDisk(Arc<SpilledSide>),
}

/// A build side that has been read to its end.
pub(crate) enum BuildSide {
    Empty,
    InMemory(Box<InMemorySide>),
    OnDisk(Arc<SpilledSide>),
}

pub(crate) struct InMemorySide {
    env: BuildEnv,
    rows: usize,
    /// The rows, until `prepared` takes them for the build.
    pub batches: Mutex<Vec<RecordBatch>>,
    prepared: OnceLock<SharedWork<ProbeTarget>>,
    memory: Arc<Memory>,
}

impl Drop for InMemorySide {
    fn drop(&mut self) {
        self.memory.release();
    }
}

impl BuildEnv {
    pub fn threads(&self) -> usize {
        get_available_parallelism()
            .max(MIN_THREADS.get())
            .min(self.context.session_config().target_partitions())
    }

    fn readers(&self) -> usize {
        self.partitions.min(get_available_parallelism().max(MIN_READERS))
    }

    /// Whether the build rows may be partitioned. That loses their order of arrival, by which other
    /// executions and a top k for each build row identify them.
    pub fn may_partition(&self) -> bool {
        !self.is_shared && !self.join.ranks_for_build_rows()
    }

    fn partitions_by_key(&self) -> bool {
        self.join.is_keyed() && self.may_partition()
    }

    fn spilling_tasks(&self) -> usize {
        if self.partitions_by_key() { self.readers() } else { 1 }
    }

    /// Reads the rest of the side into memory, or moves all of it to disk if it does not fit.
    pub async fn collect(&self, mut buffered: BufferedInput) -> Result<BuildSide> {
        let most = if can_spill(&self.context) { self.most_bytes } else { usize::MAX };
        loop {
            if buffered.rows > MAX_ROWS
                || buffered.bytes > most
                || !buffered.reserve(memory_ceiling(&self.context))
            {
                let schema = Arc::clone(&buffered.schema);
                let inputs = buffered.into_streams(self.spilling_tasks())?;
                return self.spill(inputs, schema).await.map(BuildSide::OnDisk);
            }
            if !buffered.read().await? {
                break;
            }
        }
        let (rows, (batches, reservation)) = (buffered.rows, buffered.into_kept());
        if rows == 0 {
            return Ok(BuildSide::Empty);
        }
        Ok(BuildSide::InMemory(Box::new(InMemorySide {
            env: self.clone(),
            rows,
            batches: Mutex::new(batches),
            prepared: OnceLock::new(),
            memory: Arc::new(Memory::new(reservation, &self.context)),
        })))
    }

    async fn spill(&self, inputs: Vec<Batches>, schema: SchemaRef) -> Result<Arc<SpilledSide>> {
        let manager = spill_manager(schema, &self.context, &self.metrics);
        let hasher = self.partitions_by_key().then(KeyHasher::default);
        let buckets = match &hasher {
            Some(hasher) => {
                let partitioner =
                    SpillPartitioner::by_keys(hasher, &self.join.keys.build, &self.context);
                partitioner.partition_all(inputs, &manager).await?
            }
            None => {
                vec![SpilledBatches::of(stream::iter(inputs).flatten().boxed(), &manager).await?]
            }
        };
        let reservation = new_reservation(&self.join, &self.context);
        SpilledSide::new(&self.join, buckets, hasher, self.readers(), reservation).map(Arc::new)
    }

    async fn prepare(self, input: BuildInput, memory: Arc<Memory>) -> Result<ProbeTarget> {
        let batches = match input.build(self.threads()).await? {
            BuildOutcome::JoinTable(table) => {
                let tables =
                    JoinTables::new(Arc::clone(&self.join), *table, memory, self.threads());
                return Ok(ProbeTarget::InMemory(Arc::new(tables)));
            }
            BuildOutcome::Refused(batches) => batches,
        };
        let schema = batches[0].schema();
        let parts = round_robin(batches.into_iter().map(Ok), self.spilling_tasks());
        memory.release();
        let inputs = parts.into_iter().map(|part| stream::iter(part).boxed()).collect();
        self.spill(inputs, schema).await.map(ProbeTarget::OnDisk)
    }
}

impl BuildSide {
    pub fn rows(&self) -> usize {
        match self {
            Self::Empty => 0,
            Self::InMemory(build) => build.rows,
            Self::OnDisk(spilled) => spilled.rows,
        }
    }
}

impl InMemorySide {
    /// Returns the side ready for probing. The first caller starts the build, with its own sample.
    pub async fn prepared(
        &self,
        sample: &RecordBatch,
        probe_rows: ProbeRows,
    ) -> Result<ProbeTarget> {
        let prepared = self.prepared.get_or_init(|| {
            let input = BuildInput {
                join: Arc::clone(&self.env.join),
                batches: std::mem::take(&mut self.batches.lock()),
                probe_sample: sample.clone(),
                probe_rows,
                attempt: Attempt::First,
                memory: Some(Arc::clone(&self.memory)),
                metrics: self.env.metrics.clone(),
            };
            SharedWork::new(self.env.clone().prepare(input, Arc::clone(&self.memory)))
        });
        Ok(ProbeTarget::clone(&*prepared.get().await?))
    }
}

/// A side that the tasks of a cluster's executor share.
#[cfg(feature = "ballista")]
pub(crate) struct SharedBuildSide(SharedWork<BuildSide>);

#[cfg(feature = "ballista")]
impl SharedBuildSide {
    pub fn new(env: BuildEnv, buffered: BufferedInput) -> Self {
        Self(SharedWork::new(async move {
            super::input::within(super::input::timeout(&env.context), env.collect(buffered)).await
        }))
    }

    pub async fn side(&self) -> Result<Arc<BuildSide>> {
        self.0.get().await
    }

    /// Whether an execution still refers to the loaded side.
    pub fn is_probed(&self) -> bool {
        self.0
            .peek()
            .is_some_and(|side| side.as_ref().is_ok_and(|side| Arc::strong_count(side) > 1))
    }

    pub fn has_failed(&self) -> bool {
        self.0.peek().is_some_and(|side| match side.as_deref() {
            Ok(BuildSide::InMemory(build)) => {
                build.prepared.get().and_then(SharedWork::peek).is_some_and(Result::is_err)
            }
            other => other.is_err(),
        })
    }
}
