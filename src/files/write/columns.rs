//! Changes the columns of rows on their way to a file.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::StreamExt;

/// `schema` describes the columns after the change.
pub(super) fn converted(
    rows: SendableRecordBatchStream,
    schema: SchemaRef,
    change: fn(&ArrayRef) -> Result<ArrayRef>,
) -> SendableRecordBatchStream {
    let own = Arc::clone(&schema);
    let rows = rows.map(move |batch| {
        let columns = batch?.columns().iter().map(change).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&own), columns)?)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, rows))
}
