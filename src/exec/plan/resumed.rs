//! Wraps streams that are already running as a plan, so that a node that has read part of its input
//! can still hand all of it to one of DataFusion's operators.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use crate::exec::spill::file::Batches;

/// A plan with one partition for each stream. It can be executed only once.
pub(crate) fn resumed(schema: SchemaRef, streams: Vec<Batches>) -> Result<Arc<dyn ExecutionPlan>> {
    let partition = |stream| {
        Arc::new(Rest { schema: Arc::clone(&schema), stream: Mutex::new(Some(stream)) }) as _
    };
    let partitions = streams.into_iter().map(partition).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, [], false, None)?))
}

struct Rest {
    schema: SchemaRef,
    stream: Mutex<Option<Batches>>,
}

impl fmt::Debug for Rest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Rest").finish_non_exhaustive()
    }
}

impl PartitionStream for Rest {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rest = stream::iter(self.stream.lock().take()).flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rest))
    }
}
