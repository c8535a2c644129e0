//! Splits the two sides of a spilled join into pairs of partitions that can be joined on their own.
//!
//! By key, this is the recursive step of a Grace hash join, with a fresh hash function. By range,
//! each probe row goes to one partition, its *owner*. Each build row is copied, as a *replica*, to
//! every partition whose probe rows it may match:
//!
//! ```text
//! p.x BETWEEN b.lo AND b.hi     probe rows      x in 0..=9  |  x in 10..=19
//!                               build (2, 5)    here        |
//!                               build (8, 12)   here        |  and here
//! ```
//!
//! Either way, a probe row meets all its matches in one partition, so no pair is found twice. But a
//! replicated build row is unmatched only if all its replicas are, which [`ReplicaMatches`] tracks.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::as_of::AsOfRanges;
use super::file::{Batches, SpilledBatches, spill_manager};
use super::partitioner::{Destinations, SpillPartitioner};
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::memory_estimate::MemoryEstimate;
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::index::KeyHasher;
use crate::kernels::{PerRole, Role};
use crate::partition::{Axis, KeyRange, RangePartitioning, Sample, axes};
use crate::tuning::{Branch, ShortCut, Threshold};

/// About this many build rows are sampled to place the bounds of the ranges.
const SAMPLED_ROWS: Threshold = Threshold::new(1 << 16, 64);
const SAMPLED_PER_RANGE: usize = 64;
const MIN_BIN_ROWS: usize = 16;
/// The factor of extra range partitions. They are uneven, and one that is too large takes two
/// chunks.
const SPARE_ROOM: f64 = 1.3;

/// A partition of the build rows, and the probe rows that can match them.
pub(crate) struct PartitionPair {
    pub sides: PerRole<SpilledBatches>,
    /// The number of build rows before the split, which shows how much the split gained.
    pub parent_rows: usize,
    pub is_by_keys: bool,
    pub replicas: Option<Arc<ReplicaMatches>>,
}

/// Merges the matches of replicated build rows, for a join type that preserves build rows. Each
/// replica has an extra last column with the number of its original in `build`.
pub(crate) struct ReplicaMatches {
    pub build: SpilledBatches,
    pub found: SharedBitmap,
    /// The number of partitions that have yet to report their matches.
    unfinished: AtomicUsize,
}

impl ReplicaMatches {
    /// Records the matches of one partition's replicas, and returns whether it was the last to do
    /// so.
    pub async fn finish(&self, copies: &SpilledBatches, found: &SharedBitmap) -> Result<bool> {
        let (mut batches, mut first) = (copies.read()?, 0);
        while let Some(batch) = batches.try_next().await? {
            let numbers = batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>();
            found
                .slice(first..first + numbers.len())
                .set_indices()
                .for_each(|at| self.found.set(numbers.value(at) as usize));
            first += numbers.len();
        }
        Ok(self.unfinished.fetch_sub(1, Ordering::AcqRel) == 1)
    }
}

/// A way to cut both sides by an ordered key.
pub(crate) enum RangeSplit {
    Overlapping(Box<Axis>, RangePartitioning),
    AsOf(Box<AsOfRanges>),
}

pub(crate) struct Repartitioner<'a> {
    pub join: &'a Join,
    pub context: &'a TaskContext,
    pub metrics: &'a Metrics,
    pub build: &'a SpilledBatches,
    pub replicas: Option<Arc<ReplicaMatches>>,
}

impl Repartitioner<'_> {
    /// Estimates how many chunks of `share` bytes the build rows would take, from their first
    /// batch.
    pub async fn chunks(&self, share: usize) -> Result<f64> {
        let mut estimate = MemoryEstimate::new(self.join);
        self.build.read()?.try_next().await?.inspect(|batch| estimate.add(batch));
        Ok(estimate.peak() as f64 / estimate.rows.max(1) as f64 * self.build.rows as f64
            / share.max(1) as f64)
    }

    /// Calls `take` with evenly spaced build rows, about `count` in all.
    async fn sample(
        &self,
        count: usize,
        mut take: impl FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (mut batches, step, mut next) =
            (self.build.read()?, self.build.rows.div_ceil(count) | 1, 0);
        while let Some(batch) = batches.try_next().await? {
            let rows: Vec<u32> =
                (next..batch.num_rows()).step_by(step).map(|row| row as u32).collect();
            next = next + rows.len() * step - batch.num_rows();
            take(&take_record_batch(&batch, &UInt32Array::from(rows))?)?;
        }
        Ok(())
    }

    /// Chooses the ranges that leave the fewest pairs to join, or returns `None` if none help.
    pub async fn choose(
        &self,
        probe: &RecordBatch,
        chunks: f64,
        most_bins: usize,
    ) -> Result<Option<RangeSplit>> {
        let cells = ((chunks * SPARE_ROOM).ceil() as usize)
            .min(most_bins)
            .min(self.build.rows / MIN_BIN_ROWS);
        if cells < 2 {
            return Ok(None);
        }
        if let Some(mut ranges) =
            AsOfRanges::new(self.join)?.filter(|_| ShortCut::AsOfRanges.is_taken())
        {
            let mut sample = vec![];
            self.sample(SAMPLED_PER_RANGE * cells, |some| ranges.sample(some, &mut sample)).await?;
            ranges.cut(sample, cells);
            return Ok(Some(RangeSplit::AsOf(Box::new(ranges))));
        }
        let axes = axes(&self.join.condition, self.join.choice.side)?;
        if axes.is_empty() {
            return Ok(None);
        }
        let mut samples = vec![Sample::default(); axes.len()];
        let sampled = self.sample(SAMPLED_ROWS.get(), |some| {
            for (sample, axis) in samples.iter_mut().zip(&axes) {
                sample.add(&axis.key_ranges(Role::Build, some)?);
            }
            Ok(())
        });
        sampled.await?;
        let mut choices = vec![];
        for (axis, build) in axes.into_iter().zip(samples) {
            let mut owners = Sample::default();
            owners.add(&axis.key_ranges(Role::Probe, probe)?);
            if let Some((bins, pairs)) = RangePartitioning::new(&owners, &build, &build, cells) {
                choices.push((pairs, RangeSplit::Overlapping(Box::new(axis), bins)));
            }
        }
        Ok(choices.into_iter().min_by(|one, other| one.0.total_cmp(&other.0)).map(|best| best.1))
    }

    /// Splits by range. A probe row goes to one partition, so its top k or aggregates are found
    /// there.
    pub async fn by_range(
        self,
        ranges: RangeSplit,
        probe: Vec<Batches>,
        probe_manager: &SpillManager,
    ) -> Result<Vec<PartitionPair>> {
        let ranges: Arc<AsOfRanges> = match ranges {
            RangeSplit::Overlapping(axis, bins) => {
                return self.by_bins(*axis, bins, probe, probe_manager).await;
            }
            RangeSplit::AsOf(ranges) => ranges.into(),
        };
        let partitioner = |role| {
            let own = Arc::clone(&ranges);
            SpillPartitioner::new(ranges.count(), self.context, move |batch| own.route(role, batch))
        };
        let build = shared(self.build.read()?, probe.len());
        let build = partitioner(Role::Build).partition_all(build, &self.build.manager).await?;
        let probe = partitioner(Role::Probe).partition_all(probe, probe_manager).await?;
        Ok(self.paired(ranges.with_earlier_rows(build).await?, probe, false))
    }

    async fn by_bins(
        mut self,
        axis: Axis,
        mut bins: RangePartitioning,
        probe: Vec<Batches>,
        probe_manager: &SpillManager,
    ) -> Result<Vec<PartitionPair>> {
        Branch::SpillByRange.count();
        let (count, tasks) = (bins.extents.len(), probe.len());
        // The probe side goes first, so that build rows are copied only to where probe keys do
        // occur.
        let covered = Arc::new(Mutex::new(vec![KeyRange::EMPTY; count]));
        let (own_axis, own_bins, own_covered) = (axis.clone(), bins.clone(), Arc::clone(&covered));
        let owners = SpillPartitioner::new(count, self.context, move |batch| {
            let key_ranges = own_axis.key_ranges(Role::Probe, batch)?;
            let (buckets, mut covered) =
                (own_bins.owner_partitions(&key_ranges), own_covered.lock());
            for (&key_range, &bin) in
                key_ranges.iter().zip(&buckets).filter(|(key_range, _)| !key_range.is_void())
            {
                covered[bin as usize] = covered[bin as usize].with(key_range);
            }
            Ok(Destinations { buckets, rows: None })
        });
        let probe = owners.partition_all(probe, probe_manager).await?;
        bins.extents = std::mem::take(&mut covered.lock());

        let (mut build, mut manager) = (self.build.read()?, self.build.manager.clone());
        if self.join.tracks(Role::Build) && self.replicas.is_none() {
            (build, manager) = self.numbered(build);
            let found = SharedBitmap::new(self.build.rows);
            self.replicas = Some(Arc::new(ReplicaMatches {
                build: self.build.clone(),
                found,
                unfinished: AtomicUsize::new(1),
            }));
        }
        let replicas = SpillPartitioner::new(count, self.context, move |batch| {
            let (rows, buckets) = bins.replica_partitions(&axis.key_ranges(Role::Build, batch)?);
            Ok(Destinations { buckets, rows: Some(rows) })
        });
        Ok(self.paired(replicas.partition_all(shared(build, tasks), &manager).await?, probe, false))
    }

    pub async fn by_keys(self, probe: &SpilledBatches) -> Result<Vec<PartitionPair>> {
        let (hasher, mut parts) = (KeyHasher::default(), PerRole::<Vec<_>>::default());
        for (role, rows) in [(Role::Build, self.build), (Role::Probe, probe)] {
            let partitioner =
                SpillPartitioner::by_keys(&hasher, &self.join.keys[role], self.context);
            parts[role] = partitioner.partition_all(vec![rows.read()?], &rows.manager).await?;
        }
        Ok(self.paired(parts.build, parts.probe, true))
    }

    pub fn paired(
        &self,
        build: Vec<SpilledBatches>,
        probe: Vec<SpilledBatches>,
        is_by_keys: bool,
    ) -> Vec<PartitionPair> {
        self.replicas.iter().for_each(|replicas| {
            _ = replicas.unfinished.fetch_add(build.len() - 1, Ordering::AcqRel)
        });
        self.metrics.occasional("partitioned_buckets".into()).add(build.len());
        let bucket = |(build, probe)| PartitionPair {
            sides: PerRole { build, probe },
            parent_rows: self.build.rows,
            is_by_keys,
            replicas: self.replicas.clone(),
        };
        build.into_iter().zip(probe).map(bucket).collect()
    }

    /// Appends a column with each row's number, and returns a spill manager for the wider schema.
    fn numbered(&self, rows: Batches) -> (Batches, SpillManager) {
        let number = [Arc::new(Field::new("row", DataType::UInt64, false))];
        let schema =
            Arc::new(Schema::new([self.build.manager.schema().fields(), &number[..]].concat()));
        let (manager, mut next) =
            (spill_manager(Arc::clone(&schema), self.context, self.metrics), 0);
        let rows = rows.map(move |batch| {
            let (_, mut columns, rows) = batch?.into_parts();
            columns.push(Arc::new(UInt64Array::from_iter_values(next..next + rows as u64)));
            next += rows as u64;
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        });
        (rows.boxed(), manager)
    }
}

/// Makes `count` streams of one. Each batch goes to the first stream that asks for it.
fn shared(batches: Batches, count: usize) -> Vec<Batches> {
    let batches = Arc::new(tokio::sync::Mutex::new(batches.fuse()));
    let next = |batches: Arc<tokio::sync::Mutex<stream::Fuse<Batches>>>| async move {
        let batch = batches.lock().await.next().await?;
        Some((batch, batches))
    };
    (0..count).map(|_| stream::unfold(Arc::clone(&batches), next).boxed()).collect()
}
