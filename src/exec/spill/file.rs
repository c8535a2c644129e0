//! Writes rows to temporary files and reads them back, through DataFusion's `SpillManager`.
//!
//! Rows come back in the order in which they were written. Batches are cut to a bounded size and
//! compacted first, so that a file holds few unused bytes and a reader needs little memory.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::exec::compact::{batch_bytes, trimmed};
use crate::exec::metrics::Metrics;
use crate::tuning::Threshold;

/// The most bytes of a written batch, since a reader must load a batch whole.
const MAX_BATCH_BYTES: Threshold = Threshold::new(1 << 20, 1024);

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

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

/// Wraps a failure to spill in an error that says what the user can do about it.
pub(crate) fn cannot_spill(cause: DataFusionError) -> DataFusionError {
    resources_datafusion_err!(
        "the broadcast side of a join does not fit in memory, and spilling it failed: {}. \
         Raise datafusion.runtime.memory_limit, give datafusion.runtime.temp_directory room \
         (up to datafusion.runtime.max_temp_directory_size), or broadcast the other side",
        cause.find_root().message().trim_end_matches('.')
    )
}

/// Halves a batch until each piece is small enough or has one row, and compacts the pieces.
pub(crate) fn pieces(
    batch: RecordBatch,
    is_too_large: impl Fn(&RecordBatch) -> bool,
) -> Result<Vec<RecordBatch>> {
    let (mut pieces, mut pending) = (vec![], vec![batch]);
    while let Some(piece) = pending.pop() {
        let half = piece.num_rows() / 2;
        if half > 0 && is_too_large(&piece) {
            pending.extend([piece.slice(half, piece.num_rows() - half), piece.slice(0, half)]);
        } else if piece.num_rows() > 0 {
            pieces.push(trimmed(&piece)?);
        }
    }
    Ok(pieces)
}

/// Appends a batch, or finishes the file if given `None`. It is a closure because DataFusion does
/// not export its writer's type.
type Write = Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

pub(crate) struct SpillWriter {
    write: Write,
    saved: SpilledBatches,
}

/// Rows on disk, which can be read any number of times.
#[derive(Clone)]
pub(crate) struct SpilledBatches {
    pub manager: SpillManager,
    files: Vec<Arc<dyn SpillFile>>,
    pub rows: usize,
    pub bytes: usize,
}

impl SpillWriter {
    /// The file is created only when it gets its first row.
    pub fn new(manager: &SpillManager) -> Self {
        let (creator, mut open) = (manager.clone(), None);
        let write = move |batch: Option<&RecordBatch>| match (batch, &mut open) {
            (None, None) => Ok(None),
            (Some(batch), None) => {
                let file = open.insert(creator.create_in_progress_file("joining")?);
                file.append_batch(batch).map(|_| None)
            }
            (Some(batch), Some(file)) => file.append_batch(batch).map(|_| None),
            (None, Some(file)) => file.finish(),
        };
        let saved = SpilledBatches { manager: manager.clone(), files: vec![], rows: 0, bytes: 0 };
        Self { write: Box::new(write), saved }
    }

    pub fn append(&mut self, batch: RecordBatch) -> Result<()> {
        for piece in pieces(batch, |piece| batch_bytes(piece) > MAX_BATCH_BYTES.get())? {
            (self.write)(Some(&piece)).map_err(cannot_spill)?;
            self.saved.rows += piece.num_rows();
            self.saved.bytes += batch_bytes(&piece);
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<SpilledBatches> {
        let file = (self.write)(None).map_err(cannot_spill)?;
        Ok(SpilledBatches { files: Vec::from_iter(file), ..self.saved.clone() })
    }
}

impl SpilledBatches {
    /// Writes a whole stream to disk, in its order.
    pub async fn of(mut batches: Batches, manager: &SpillManager) -> Result<Self> {
        let mut writer = SpillWriter::new(manager);
        while let Some(batch) = batches.try_next().await? {
            writer.append(batch)?;
            tokio::task::yield_now().await;
        }
        writer.finish()
    }

    pub fn extend(&mut self, later: Self) {
        self.files.extend(later.files);
        (self.rows, self.bytes) = (self.rows + later.rows, self.bytes + later.bytes);
    }

    pub fn read(&self) -> Result<Batches> {
        let read = |file| self.manager.read_spill_as_stream_unbuffered(Arc::clone(file), None);
        Ok(stream::iter(self.files.iter().map(read).collect::<Result<Vec<_>>>()?).flatten().boxed())
    }
}
