//! Splits two sides that do not fit into pairs of buckets that do.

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
use super::bins::{Bins, Sample};
use super::buckets::{Dealer, Places};
use super::file::{Batches, Saved, spill_manager};
use super::reach::{Axis, Reach, axes};
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::footprint::Footprint;
use crate::exec::join::Join;
use crate::exec::memory::pool_limit;
use crate::exec::metrics::Metrics;
use crate::index::{KeyHasher, PerRole, Role};
use crate::tuning::{Branch, ShortCut, Threshold};

/// About so many held rows are looked at to place the bins.
const SAMPLED_ROWS: Threshold = Threshold::new(1 << 16, 64);
const SAMPLED_PER_RANGE: usize = 64;
const MIN_BIN_ROWS: usize = 16;
/// Bins are not quite even, and one that is too large takes two chunks.
const SPARE_ROOM: f64 = 1.3;

pub(crate) struct Bucket {
    pub sides: PerRole<Saved>,
    /// Those of the bucket that it was split from.
    pub parent_rows: usize,
    pub is_by_keys: bool,
    pub origin: Option<Arc<Origin>>,
}

/// Held rows that lie in several buckets, and come out on their own. Each copy ends in its number here.
pub(crate) struct Origin {
    pub held: Saved,
    pub found: SharedBitmap,
    unfinished: AtomicUsize,
}

impl Origin {
    /// Notes a bucket's matches. Returns whether it was the last.
    pub async fn finish(&self, copies: &Saved, found: &SharedBitmap) -> Result<bool> {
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
pub(crate) enum Ranges {
    Overlapping(Box<Axis>, Bins),
    AsOf(Box<AsOfRanges>),
}

pub(crate) struct Splitter<'a> {
    pub join: &'a Join,
    pub context: &'a TaskContext,
    pub metrics: &'a Metrics,
    pub held: &'a Saved,
    pub origin: Option<Arc<Origin>>,
}

impl Splitter<'_> {
    /// How many chunks of this many bytes the held rows would make.
    pub async fn chunks(&self, share: usize) -> Result<f64> {
        let mut footprint = Footprint::new(self.join);
        self.held.read()?.try_next().await?.inspect(|batch| footprint.add(batch));
        Ok(footprint.peak() as f64 / footprint.rows.max(1) as f64 * self.held.rows as f64
            / share.max(1) as f64)
    }

    /// Calls `take` with evenly spaced held rows, about `count` in all.
    async fn sample(
        &self,
        count: usize,
        mut take: impl FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (mut batches, step, mut next) =
            (self.held.read()?, self.held.rows.div_ceil(count) | 1, 0);
        while let Some(batch) = batches.try_next().await? {
            let rows: Vec<u32> =
                (next..batch.num_rows()).step_by(step).map(|row| row as u32).collect();
            next = next + rows.len() * step - batch.num_rows();
            take(&take_record_batch(&batch, &UInt32Array::from(rows))?)?;
        }
        Ok(())
    }

    /// The ranges that part the rows best, if any do.
    pub async fn choose(
        &self,
        probe: &RecordBatch,
        chunks: f64,
        most_bins: usize,
    ) -> Result<Option<Ranges>> {
        let cells = ((chunks * SPARE_ROOM).ceil() as usize)
            .min(most_bins)
            .min(self.held.rows / MIN_BIN_ROWS);
        if cells < 2 {
            return Ok(None);
        }
        if let Some(mut ranges) =
            AsOfRanges::new(self.join)?.filter(|_| ShortCut::AsOfRanges.is_taken())
        {
            let mut sample = vec![];
            self.sample(SAMPLED_PER_RANGE * cells, |some| ranges.sample(some, &mut sample)).await?;
            ranges.cut(sample, cells);
            return Ok(Some(Ranges::AsOf(Box::new(ranges))));
        }
        let axes = axes(&self.join.condition, self.join.choice.side)?;
        if axes.is_empty() {
            return Ok(None);
        }
        let mut samples = vec![Sample::default(); axes.len()];
        let sampled = self.sample(SAMPLED_ROWS.get(), |some| {
            for (sample, axis) in samples.iter_mut().zip(&axes) {
                sample.add(&axis.reaches(Role::Broadcast, some)?);
            }
            Ok(())
        });
        sampled.await?;
        let mut choices = vec![];
        for (axis, held) in axes.into_iter().zip(samples) {
            let mut homes = Sample::default();
            homes.add(&axis.reaches(Role::Probe, probe)?);
            choices.extend(
                Bins::new(&homes, &held, &held, cells).map(|(bins, pairs)| (pairs, axis, bins)),
            );
        }
        Ok(choices
            .into_iter()
            .min_by(|one, other| one.0.total_cmp(&other.0))
            .map(|(_, axis, bins)| Ranges::Overlapping(Box::new(axis), bins)))
    }

    /// Each probe row goes to one bin, so its partners, its best and its totals are all there.
    pub async fn by_range(
        self,
        ranges: Ranges,
        probe: Vec<Batches>,
        probe_manager: &SpillManager,
    ) -> Result<Vec<Bucket>> {
        let ranges: Arc<AsOfRanges> = match ranges {
            Ranges::Overlapping(axis, bins) => {
                return self.by_bins(*axis, bins, probe, probe_manager).await;
            }
            Ranges::AsOf(ranges) => ranges.into(),
        };
        let dealer = |role| {
            let own = Arc::clone(&ranges);
            Dealer::new(ranges.count(), pool_limit(self.context), move |batch| {
                own.route(role, batch)
            })
        };
        let held = shared(self.held.read()?, probe.len());
        let held = dealer(Role::Broadcast).deal(held, &self.held.manager).await?;
        let probe = dealer(Role::Probe).deal(probe, probe_manager).await?;
        Ok(self.paired(ranges.with_earlier_rows(held).await?, probe, false))
    }

    async fn by_bins(
        mut self,
        axis: Axis,
        mut bins: Bins,
        probe: Vec<Batches>,
        probe_manager: &SpillManager,
    ) -> Result<Vec<Bucket>> {
        Branch::SpillByRange.count();
        let (count, limit, tasks) = (bins.extents.len(), pool_limit(self.context), probe.len());
        let covered = Arc::new(Mutex::new(vec![Reach::EMPTY; count]));
        let (own_axis, own_bins, own_covered) = (axis.clone(), bins.clone(), Arc::clone(&covered));
        let homes = Dealer::new(count, limit, move |batch| {
            let reaches = own_axis.reaches(Role::Probe, batch)?;
            let (buckets, mut covered) = (own_bins.homes_of(&reaches), own_covered.lock());
            for (&reach, &bin) in reaches.iter().zip(&buckets).filter(|(reach, _)| !reach.is_void())
            {
                covered[bin as usize] = covered[bin as usize].with(reach);
            }
            Ok(Places { buckets, rows: None })
        });
        let probe = homes.deal(probe, probe_manager).await?;
        bins.extents = std::mem::take(&mut covered.lock());

        let (mut held, mut manager) = (self.held.read()?, self.held.manager.clone());
        if self.join.tracks(Role::Broadcast) && self.origin.is_none() {
            (held, manager) = self.numbered(held);
            let found = SharedBitmap::new(self.held.rows);
            self.origin = Some(Arc::new(Origin {
                held: self.held.clone(),
                found,
                unfinished: AtomicUsize::new(1),
            }));
        }
        let guests = Dealer::new(count, limit, move |batch| {
            let (mut rows, mut buckets) = (vec![], vec![]);
            bins.visit(&axis.reaches(Role::Broadcast, batch)?, |row, bin| {
                rows.push(row as u32);
                buckets.push(bin as u32);
            });
            Ok(Places { buckets, rows: Some(rows) })
        });
        Ok(self.paired(guests.deal(shared(held, tasks), &manager).await?, probe, false))
    }

    pub async fn by_keys(self, probe: &Saved) -> Result<Vec<Bucket>> {
        let hasher = KeyHasher::default();
        let dealer =
            |role: Role| Dealer::by_keys(&hasher, &self.join.keys[role], pool_limit(self.context));
        let held =
            dealer(Role::Broadcast).deal(vec![self.held.read()?], &self.held.manager).await?;
        Ok(self.paired(
            held,
            dealer(Role::Probe).deal(vec![probe.read()?], &probe.manager).await?,
            true,
        ))
    }

    pub fn paired(&self, held: Vec<Saved>, probe: Vec<Saved>, is_by_keys: bool) -> Vec<Bucket> {
        self.origin
            .iter()
            .for_each(|origin| _ = origin.unfinished.fetch_add(held.len() - 1, Ordering::AcqRel));
        self.metrics.occasional("partitioned_buckets".into()).add(held.len());
        let bucket = |(broadcast, probe)| Bucket {
            sides: PerRole { broadcast, probe },
            parent_rows: self.held.rows,
            is_by_keys,
            origin: self.origin.clone(),
        };
        held.into_iter().zip(probe).map(bucket).collect()
    }

    fn numbered(&self, rows: Batches) -> (Batches, SpillManager) {
        let number = [Arc::new(Field::new("row", DataType::UInt64, false))];
        let schema =
            Arc::new(Schema::new([self.held.manager.schema().fields(), &number[..]].concat()));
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

/// Each batch goes to the first that asks.
fn shared(batches: Batches, count: usize) -> Vec<Batches> {
    let batches = Arc::new(tokio::sync::Mutex::new(batches.fuse()));
    let next = |batches: Arc<tokio::sync::Mutex<stream::Fuse<Batches>>>| async move {
        let batch = batches.lock().await.next().await?;
        Some((batch, batches))
    };
    (0..count).map(|_| stream::unfold(Arc::clone(&batches), next).boxed()).collect()
}
