//! Reads the broadcast side into memory, or onto disk if it does not fit.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::{StreamExt, TryStreamExt, stream};

use crate::exec::build::footprint::Footprint;
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::exec::spill::chunks::{Spilled, Spiller};
use crate::index::MAX_ROWS;

pub(crate) enum Collected {
    /// The batches, none of them empty, and enough memory to index them.
    InMemory(Vec<RecordBatch>, MemoryReservation),
    OnDisk(Spilled),
}

pub(crate) async fn collect(
    join: &Join,
    mut input: SendableRecordBatchStream,
    context: &Arc<TaskContext>,
    partitions: usize,
    metrics: &Metrics,
) -> Result<Collected> {
    let pool = context.memory_pool();
    let can_spill = context.runtime_env().disk_manager.tmp_files_enabled();
    let reservation =
        MemoryConsumer::new("BroadcastNestedLoopJoin").with_can_spill(can_spill).register(pool);
    // The operators around this one need memory too.
    let most = match pool.memory_limit() {
        MemoryLimit::Finite(limit) if can_spill => limit / 5 * 4,
        _ => usize::MAX,
    };
    let (mut batches, mut footprint) = (vec![], Footprint::new(join));
    while let Some(batch) = input.try_next().await? {
        if batch.num_rows() == 0 {
            continue;
        }
        footprint.add(&batch);
        batches.push(batch);
        let peak = footprint.peak();
        if peak > most || footprint.rows > MAX_ROWS || reservation.try_resize(peak).is_err() {
            let spiller = Spiller::new(join, input.schema(), context, metrics);
            let all = stream::iter(batches).map(Ok).chain(input);
            return spiller.spill(all, reservation, peak, partitions).await.map(Collected::OnDisk);
        }
    }
    Ok(Collected::InMemory(batches, reservation))
}
