//! What the partitions of one execution share.
//!
//! No partition ever waits for another: the last one to finish emits the broadcast side's rows.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::common::utils::get_available_parallelism;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use parking_lot::Mutex;

use super::broadcast::{Broadcast, BroadcastSide};
use crate::exec::bitmap::SharedBitmap;
use crate::exec::join::Join;
use crate::exec::probe::feed::Backlog;
use crate::exec::probe::unindexed::UnindexedPairs;
use crate::index::Role;

pub(crate) struct Execution {
    pub join: Arc<Join>,
    pub context: Arc<TaskContext>,
    pub partitions: usize,
    pub backlog: Backlog,
    pub broadcast: Arc<Broadcast>,
    /// False if other executions probe the same rows, so that this one cannot know their fate.
    pub emits_broadcast_rows: bool,
    pub unindexed: UnindexedPairs,
    matched: OnceLock<SharedBitmap>,
    unfinished: AtomicUsize,
    failure: OnceLock<Arc<DataFusionError>>,
}

impl Execution {
    pub fn new(
        join: Arc<Join>,
        broadcast: Arc<Broadcast>,
        partitions: usize,
        context: Arc<TaskContext>,
    ) -> Self {
        Self {
            backlog: Backlog::new(partitions, join.prefers_long_batches()),
            unindexed: UnindexedPairs::new(&join, &context),
            join,
            context,
            partitions,
            broadcast,
            emits_broadcast_rows: true,
            matched: OnceLock::new(),
            unfinished: AtomicUsize::new(partitions),
            failure: OnceLock::new(),
        }
    }

    /// The broadcast rows that have matched: by position in memory, and by row on disk.
    pub fn matched(&self, side: &BroadcastSide) -> &SharedBitmap {
        self.matched.get_or_init(|| self.new_bitmap(side.rows()))
    }

    /// Empty unless the join needs to know which broadcast rows match.
    pub fn new_bitmap(&self, rows: usize) -> SharedBitmap {
        SharedBitmap::new(if self.join.tracks(Role::Broadcast) { rows } else { 0 })
    }

    pub fn threads(&self) -> usize {
        get_available_parallelism().min(self.context.session_config().target_partitions())
    }

    /// Returns whether every partition has now finished probing. If so, all their marks are visible.
    pub fn finish_partition(&self) -> bool {
        self.unfinished.fetch_sub(1, Ordering::AcqRel) == 1
    }

    /// Makes the other partitions fail too, and returns the first error.
    pub fn fail(&self, error: DataFusionError) -> DataFusionError {
        DataFusionError::Shared(Arc::clone(self.failure.get_or_init(|| match error {
            DataFusionError::Shared(shared) => shared,
            own => Arc::new(own),
        })))
    }

    pub fn check_failure(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(DataFusionError::Shared(Arc::clone(error))))
    }
}

/// Hands the partitions of a plan the execution that they belong to.
#[derive(Default)]
pub(crate) struct Executions {
    /// An execution and the partitions that have joined it. It is let go once
    /// all have, so that its memory is freed with their streams.
    starting: Mutex<Option<(Arc<Execution>, Vec<bool>)>>,
}

impl Executions {
    pub fn join(
        &self,
        partition: usize,
        start: impl FnOnce() -> Result<Execution>,
    ) -> Result<Arc<Execution>> {
        let mut starting = self.starting.lock();
        // A partition that comes a second time begins another execution.
        let (execution, mut joined) = match starting.take().filter(|(_, joined)| !joined[partition])
        {
            Some(open) => open,
            None => {
                let execution = start()?;
                let joined = vec![false; execution.partitions];
                (Arc::new(execution), joined)
            }
        };
        joined[partition] = true;
        if joined.contains(&false) {
            *starting = Some((Arc::clone(&execution), joined));
        }
        Ok(execution)
    }
}
