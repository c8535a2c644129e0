//! Inputs that misbehave on request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::exec_err;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, stream};

pub const BATCH_ROWS: i64 = 500;

/// What a partition does after its batches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Then {
    End,
    Fail,
    Panic,
    Hang,
    GoOnForever,
}

/// Counts up in a column `n`. It has no statistics, and can be read only once.
#[derive(Debug)]
struct Numbers {
    schema: SchemaRef,
    first: i64,
    batches: usize,
    then: Then,
    was_read: AtomicBool,
    batches_read: Arc<AtomicUsize>,
}

impl PartitionStream for Numbers {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        assert!(!self.was_read.swap(true, Ordering::Relaxed), "a source was read twice");
        let Self { first, batches, then, .. } = *self;
        let (schema, batches_read) = (self.schema.clone(), self.batches_read.clone());
        let items = stream::iter(0..)
            .take(if then == Then::End { batches } else { usize::MAX })
            .then(move |nth| {
                let start = first + nth as i64 * BATCH_ROWS;
                let column = Arc::new(Int64Array::from_iter_values(start..start + BATCH_ROWS));
                let batch = RecordBatch::try_new(schema.clone(), vec![column]).unwrap();
                batches_read.fetch_add(1, Ordering::Relaxed);
                async move {
                    match then {
                        Then::Fail if nth == batches => exec_err!("the source failed"),
                        Then::Panic if nth == batches => panic!("the source panicked"),
                        Then::Hang if nth == batches => std::future::pending().await,
                        _ => Ok(batch),
                    }
                }
            });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), items))
    }
}

/// A partition for each of `ends`, with consecutive numbers from 0. Returns a count of batches read.
pub fn register_numbers(
    ctx: &SessionContext,
    name: &str,
    batches: usize,
    ends: &[Then],
) -> Arc<AtomicUsize> {
    let schema = Arc::new(Schema::new(vec![Field::new("n", DataType::Int64, false)]));
    let batches_read = Arc::new(AtomicUsize::new(0));
    let partitions = ends.iter().enumerate().map(|(nth, &then)| {
        let (first, was_read) = ((nth * batches) as i64 * BATCH_ROWS, AtomicBool::new(false));
        Arc::new(Numbers {
            schema: schema.clone(),
            first,
            batches,
            then,
            was_read,
            batches_read: batches_read.clone(),
        }) as _
    });
    let table = StreamingTable::try_new(schema.clone(), partitions.collect()).unwrap();
    ctx.register_table(
        name,
        Arc::new(table.with_infinite_table(ends.contains(&Then::GoOnForever))),
    )
    .unwrap();
    batches_read
}
