//! A broadcast side on disk, read back in chunks that fit in memory.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::{Stream, TryStreamExt};

use crate::exec::build::footprint::{Footprint, own_bytes};
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::index::{MAX_ROWS, Role};

/// A chunk is made of about this many slices, so that it fills its share of memory well.
const SLICES_PER_CHUNK: usize = 8;

pub(crate) fn spill_manager(
    schema: SchemaRef,
    context: &TaskContext,
    metrics: &Metrics,
) -> SpillManager {
    SpillManager::new(
        context.runtime_env(),
        SpillMetrics::new(&metrics.set, metrics.partition),
        schema,
    )
    .with_compression_type(context.session_config().spill_compression())
}

/// Says what can be done about a failure to spill.
pub(crate) fn cannot_spill(cause: DataFusionError) -> DataFusionError {
    resources_datafusion_err!(
        "the broadcast side of a join does not fit in memory, and spilling it failed: {}. \
         Raise datafusion.runtime.memory_limit, give datafusion.runtime.temp_directory room \
         (up to datafusion.runtime.max_temp_directory_size), or broadcast the other side",
        cause.find_root().message().trim_end_matches('.')
    )
}

pub(crate) struct Spiller<'a> {
    join: &'a Join,
    manager: SpillManager,
    limit: MemoryLimit,
}

pub(crate) struct Spilled {
    manager: SpillManager,
    file: Arc<dyn SpillFile>,
    pub rows: usize,
    /// Each partition's part of the reservation, so that none has to wait for memory.
    share: usize,
    reservation: MemoryReservation,
}

impl<'a> Spiller<'a> {
    pub fn new(
        join: &'a Join,
        schema: SchemaRef,
        context: &TaskContext,
        metrics: &Metrics,
    ) -> Self {
        let limit = context.memory_pool().memory_limit();
        Self { join, manager: spill_manager(schema, context, metrics), limit }
    }

    /// `refused` is the number of bytes that the pool would not give.
    pub async fn spill(
        self,
        mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
        reservation: MemoryReservation,
        refused: usize,
        partitions: usize,
    ) -> Result<Spilled> {
        let mut file = self.manager.create_in_progress_file("joining").map_err(cannot_spill)?;
        let mut budget = match self.limit {
            MemoryLimit::Finite(limit) => limit / 2,
            _ => refused / 2,
        };
        while budget > 0 && reservation.try_resize(budget).is_err() {
            budget /= 2;
        }
        let share = budget / partitions;
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows();
            let mut pending = vec![batch];
            while let Some(slice) = pending.pop() {
                let half = slice.num_rows() / 2;
                if half > 0 && self.needs(&slice) > share / SLICES_PER_CHUNK {
                    pending
                        .extend([slice.slice(half, slice.num_rows() - half), slice.slice(0, half)]);
                } else if slice.num_rows() > 0 {
                    file.append_batch(&compact(&slice)?).map_err(cannot_spill)?;
                    tokio::task::consume_budget().await;
                }
            }
            tokio::task::yield_now().await;
        }
        let bits = if self.join.tracks(Role::Broadcast) { rows } else { 0 };
        reservation.try_grow(bits / 8).map_err(cannot_spill)?;
        let file = file.finish().map_err(cannot_spill)?;
        let file = file.ok_or_else(|| resources_datafusion_err!("a join's spill file is empty"))?;
        Ok(Spilled { manager: self.manager, file, rows, share, reservation })
    }

    fn needs(&self, slice: &RecordBatch) -> usize {
        let mut footprint = Footprint::new(self.join);
        footprint.add(slice);
        footprint.to_build() + slice.columns().iter().map(own_bytes).sum::<usize>()
    }
}

/// Leaves a slice of views with its own strings only. DataFusion skips this for small buffers.
fn compact(slice: &RecordBatch) -> Result<RecordBatch> {
    let columns = slice.columns().iter().map(|column| match column.data_type() {
        DataType::Utf8View if column.get_buffer_memory_size() < 1 << 16 => {
            Arc::new(column.as_string_view().gc()) as ArrayRef
        }
        _ => Arc::clone(column),
    });
    let options = RecordBatchOptions::new().with_row_count(Some(slice.num_rows()));
    Ok(RecordBatch::try_new_with_options(slice.schema(), columns.collect(), &options)?)
}

impl Spilled {
    pub fn read(&self) -> Result<SendableRecordBatchStream> {
        self.manager.read_spill_as_stream_unbuffered(Arc::clone(&self.file), None)
    }

    pub fn chunks(&self) -> Result<Chunks> {
        let excess = self.reservation.new_empty();
        Ok(Chunks { slices: self.read()?, next: None, share: self.share, excess })
    }

    pub fn new_reservation(&self) -> MemoryReservation {
        self.reservation.new_empty()
    }
}

pub(crate) struct Chunks {
    slices: SendableRecordBatchStream,
    /// The slice that did not fit in the chunk before.
    next: Option<RecordBatch>,
    share: usize,
    /// For a single row that is larger than the share.
    excess: MemoryReservation,
}

impl Chunks {
    /// The batches of the next chunk; none at the end. Drop the chunk before first.
    pub async fn next(&mut self, join: &Join) -> Result<Vec<RecordBatch>> {
        let (mut chunk, mut footprint, mut held) = (vec![], Footprint::new(join), 0);
        self.excess.free();
        loop {
            let slice = match self.next.take() {
                Some(slice) => slice,
                None => match self.slices.try_next().await? {
                    Some(slice) => slice,
                    None => return Ok(chunk),
                },
            };
            footprint.add(&slice);
            // Slices share the reader's buffers, which they fill between them.
            held += slice.columns().iter().map(own_bytes).sum::<usize>();
            let excess = (held + footprint.to_build()).saturating_sub(self.share);
            if !chunk.is_empty() && (excess > 0 || footprint.rows > MAX_ROWS) {
                self.next = Some(slice);
                return Ok(chunk);
            }
            self.excess.try_resize(excess).map_err(cannot_spill)?;
            chunk.push(slice);
        }
    }
}
