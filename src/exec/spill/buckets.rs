//! Deals rows into files by their keys, so that the partners of a row lie in one bucket.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::SpillManager;
use futures::TryStreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::file::{Batches, Saved, Writer};
use crate::exec::compact::{batch_bytes, compact, map_columns, merged};
use crate::exec::keys::evaluate_key;
use crate::index::{KeyHasher, Members};

/// Each is an open file while a side is dealt.
const BUCKETS: usize = 64;
/// Longer batches are cut, so that a task yields and its buffer stays small.
const MAX_ROWS: usize = 1 << 14;

/// One way of dealing. Both sides of a join must use the same.
#[derive(Clone)]
pub(crate) struct Dealer {
    hasher: KeyHasher,
    /// How many bytes each task gathers before it writes to all buckets.
    buffer_bytes: usize,
}

impl Dealer {
    pub fn new(pool_limit: Option<usize>) -> Self {
        let buffer_bytes =
            pool_limit.map_or(usize::MAX, |limit| limit / 32).clamp(1 << 18, 1 << 23);
        Self { hasher: KeyHasher::default(), buffer_bytes }
    }

    /// Reads each input in a task of its own.
    pub async fn deal(
        &self,
        inputs: Vec<Batches>,
        keys: &[PhysicalExprRef],
        manager: &SpillManager,
    ) -> Result<Vec<Saved>> {
        let writers: Arc<[_]> = (0..BUCKETS).map(|_| Mutex::new(Writer::new(manager))).collect();
        let tasks = inputs.into_iter().map(|input| {
            let (dealer, keys, writers) = (self.clone(), keys.to_vec(), Arc::clone(&writers));
            let task =
                SpawnedTask::spawn(async move { dealer.deal_one(input, &keys, &writers).await });
            async {
                task.join_unwind()
                    .await
                    .map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
            }
        });
        try_join_all(tasks.collect::<Vec<_>>()).await?;
        writers.iter().map(|writer| writer.lock().finish()).collect()
    }

    async fn deal_one(
        &self,
        mut input: Batches,
        keys: &[PhysicalExprRef],
        writers: &[Mutex<Writer>],
    ) -> Result<()> {
        let (mut buffers, mut bytes) = (vec![vec![]; BUCKETS], 0);
        while let Some(batch) = input.try_next().await? {
            for start in (0..batch.num_rows()).step_by(MAX_ROWS) {
                let piece = batch.slice(start, MAX_ROWS.min(batch.num_rows() - start));
                self.split(&piece, keys, &mut buffers)?;
                bytes += batch_bytes(&piece);
                if bytes > self.buffer_bytes {
                    write(&mut buffers, writers)?;
                    bytes = 0;
                }
                tokio::task::yield_now().await;
            }
        }
        write(&mut buffers, writers)
    }

    fn split(
        &self,
        batch: &RecordBatch,
        keys: &[PhysicalExprRef],
        buffers: &mut [Vec<RecordBatch>],
    ) -> Result<()> {
        // A row whose key fails matches nothing, so any bucket will do.
        let all = BooleanBuffer::new_set(batch.num_rows());
        let keys = keys.iter().map(|key| evaluate_key(key, batch, &all, &mut vec![]));
        let hashes = self.hasher.hash(&keys.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
        let buckets: Vec<u32> =
            hashes.iter().map(|hash| (hash >> 32) as u32 % BUCKETS as u32).collect();
        let (sizes, mut order) = (Members::sizes(&buckets, BUCKETS), vec![]);
        Members::several(&buckets, sizes.clone(), &mut order);
        let (sorted, mut start) = (take_record_batch(batch, &UInt32Array::from(order))?, 0);
        for (buffer, size) in buffers.iter_mut().zip(sizes).filter(|&(_, size)| size > 0) {
            buffer.push(map_columns(&sorted.slice(start, size as usize), |column| {
                if column.data_type().is_primitive() {
                    Ok(Arc::clone(column))
                } else {
                    compact(column, 0)
                }
            })?);
            start += size as usize;
        }
        Ok(())
    }
}

fn write(buffers: &mut [Vec<RecordBatch>], writers: &[Mutex<Writer>]) -> Result<()> {
    for (buffer, writer) in buffers.iter_mut().zip(writers) {
        merged(std::mem::take(buffer))
            .into_iter()
            .try_for_each(|batch| writer.lock().append(batch))?;
    }
    Ok(())
}
