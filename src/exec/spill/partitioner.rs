//! Distributes rows over the files of spill partitions, as in the first phase of a Grace hash join.
//!
//! A routing function says where each row goes: by the hash of its equality keys, or by range, in
//! which case a row may go to several partitions or to none. Each batch is ordered by partition
//! with a counting sort, and the slices are buffered so that writes are not tiny. Several tasks
//! write to the same files, so the order of the rows is lost.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::SpillManager;
use futures::TryStreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::file::{Batches, SpillWriter, SpilledBatches};
use crate::condition::evaluate_key;
use crate::exec::compact::{Dictionaries, batch_bytes, compact, map_columns, merged};
use crate::exec::memory::pool_limit;
use crate::index::KeyHasher;
use crate::kernels::GroupOffsets;
use crate::tuning::{Branch, Threshold};

/// The number of hash partitions. Each takes an open file.
const KEY_BUCKETS: usize = 64;
/// Longer batches are cut, so that a task yields and its buffer stays small.
const MAX_ROWS: Threshold = Threshold::new(1 << 14, 40);

/// Where the rows of a batch go.
pub(crate) struct Destinations {
    pub buckets: Vec<u32>,
    /// The row for each entry of `buckets`. `None` if there is exactly one entry per row, in order.
    pub rows: Option<Vec<u32>>,
}

type Route = Arc<dyn Fn(&RecordBatch) -> Result<Destinations> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct SpillPartitioner {
    route: Route,
    buckets: usize,
    /// How many bytes each task buffers before it writes to all partitions.
    buffer_bytes: usize,
}

impl SpillPartitioner {
    pub fn new(
        buckets: usize,
        context: &TaskContext,
        route: impl Fn(&RecordBatch) -> Result<Destinations> + Send + Sync + 'static,
    ) -> Self {
        let buffer_bytes =
            pool_limit(context).map_or(usize::MAX, |limit| limit / 32).clamp(1 << 18, 1 << 23);
        Self { route: Arc::new(route), buckets, buffer_bytes }
    }

    /// Partitions by the hash of the keys. Both sides of a join must use the same hasher.
    pub fn by_keys(hasher: &KeyHasher, keys: &[PhysicalExprRef], context: &TaskContext) -> Self {
        Branch::SpillByKey.count();
        let (hasher, keys) = (hasher.clone(), keys.to_vec());
        Self::new(KEY_BUCKETS, context, move |batch| {
            // A row whose key fails to evaluate matches nothing, so any partition will do.
            let all = BooleanBuffer::new_set(batch.num_rows());
            let keys = keys.iter().map(|key| evaluate_key(key, batch, &all, &mut vec![]));
            let hashes = hasher.hash(&keys.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
            let buckets = hashes.iter().map(|hash| (hash >> 32) as u32 % KEY_BUCKETS as u32);
            Ok(Destinations { buckets: buckets.collect(), rows: None })
        })
    }

    /// Reads each input in a task of its own, and returns the rows of each partition.
    pub async fn partition_all(
        &self,
        inputs: Vec<Batches>,
        manager: &SpillManager,
    ) -> Result<Vec<SpilledBatches>> {
        let writers: Arc<[_]> =
            (0..self.buckets).map(|_| Mutex::new(SpillWriter::new(manager))).collect();
        let tasks = inputs.into_iter().map(|input| {
            let (partitioner, writers) = (self.clone(), Arc::clone(&writers));
            let task =
                SpawnedTask::spawn(async move { partitioner.partition_one(input, &writers).await });
            async {
                task.join_unwind()
                    .await
                    .map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
            }
        });
        try_join_all(tasks.collect::<Vec<_>>()).await?;
        writers.iter().map(|writer| writer.lock().finish()).collect()
    }

    async fn partition_one(
        &self,
        mut input: Batches,
        writers: &[Mutex<SpillWriter>],
    ) -> Result<()> {
        let (mut buffers, mut bytes) = (vec![vec![]; self.buckets], 0);
        while let Some(batch) = input.try_next().await? {
            for start in (0..batch.num_rows()).step_by(MAX_ROWS.get()) {
                let piece = batch.slice(start, MAX_ROWS.get().min(batch.num_rows() - start));
                bytes += batch_bytes(&piece) * self.split(&piece, &mut buffers)? / piece.num_rows();
                if bytes > self.buffer_bytes {
                    write(&mut buffers, writers)?;
                    bytes = 0;
                }
                tokio::task::yield_now().await;
            }
        }
        write(&mut buffers, writers)
    }

    /// Adds the rows to the buffers of their partitions, and returns their number, counting copies.
    fn split(&self, batch: &RecordBatch, buffers: &mut [Vec<RecordBatch>]) -> Result<usize> {
        let Destinations { buckets, rows } = (self.route)(batch)?;
        let (sizes, mut order) = (GroupOffsets::sizes(&buckets, self.buckets), vec![]);
        GroupOffsets::with_sizes(&buckets, sizes.clone(), &mut order);
        if let Some(rows) = rows {
            order.iter_mut().for_each(|at| *at = rows[*at as usize]);
        }
        let (sorted, mut start) = (take_record_batch(batch, &UInt32Array::from(order))?, 0);
        for (buffer, size) in buffers.iter_mut().zip(sizes).filter(|&(_, size)| size > 0) {
            buffer.push(map_columns(&sorted.slice(start, size as usize), |column| {
                if column.data_type().is_primitive() {
                    Ok(Arc::clone(column))
                } else {
                    compact(column, 0, Dictionaries::Trimmed)
                }
            })?);
            start += size as usize;
        }
        Ok(start)
    }
}

fn write(buffers: &mut [Vec<RecordBatch>], writers: &[Mutex<SpillWriter>]) -> Result<()> {
    for (buffer, writer) in buffers.iter_mut().zip(writers) {
        merged(std::mem::take(buffer))
            .into_iter()
            .try_for_each(|batch| writer.lock().append(batch))?;
    }
    Ok(())
}
