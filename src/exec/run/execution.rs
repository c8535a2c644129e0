//! The state that the output partitions of one execution share: the build phase, the number of
//! partitions that are still probing, and the first error.
//!
//! No partition ever waits for another, since the operator above may poll them in any order. Any of
//! them can drive the build phase, and the last one to finish emits the preserved build rows.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::common::{DataFusionError, Result};
use parking_lot::Mutex;

use super::build_phase::BuildPhase;
use super::shared::SharedWork;

pub(crate) struct Execution {
    build_phase: SharedWork<BuildPhase>,
    partitions: usize,
    unfinished: AtomicUsize,
    failure: OnceLock<Arc<DataFusionError>>,
}

impl Execution {
    pub fn new(
        partitions: usize,
        build_phase: impl Future<Output = Result<BuildPhase>> + Send + 'static,
    ) -> Self {
        let (build_phase, unfinished) =
            (SharedWork::new(build_phase), AtomicUsize::new(partitions));
        Self { build_phase, partitions, unfinished, failure: OnceLock::new() }
    }

    pub async fn build_phase(&self) -> Result<Arc<BuildPhase>> {
        self.build_phase.get().await
    }

    /// Counts one partition as finished, and returns whether it was the last. The last one sees all
    /// the matches that the others have recorded.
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

/// Finds the execution that a partition belongs to. A plan can run more than once, and DataFusion's
/// `execute` does not say which run a call is part of.
#[derive(Default)]
pub(crate) struct Executions {
    /// The newest execution, and which partitions have joined it. It is dropped from here once all
    /// have joined, so that its memory is freed with their streams.
    starting: Mutex<Option<(Arc<Execution>, Vec<bool>)>>,
}

impl Executions {
    pub fn join(&self, partition: usize, start: impl FnOnce() -> Execution) -> Arc<Execution> {
        let mut starting = self.starting.lock();
        // A partition that is executed a second time begins another execution.
        let (execution, mut joined) = match starting.take().filter(|(_, joined)| !joined[partition])
        {
            Some(open) => open,
            None => {
                let execution = start();
                let joined = vec![false; execution.partitions];
                (Arc::new(execution), joined)
            }
        };
        joined[partition] = true;
        if joined.contains(&false) {
            *starting = Some((Arc::clone(&execution), joined));
        }
        execution
    }
}
