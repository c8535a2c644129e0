//! The life of one output partition.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TryEmitter, async_try_stream};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;

use super::broadcast::BroadcastSide;
use super::execution::Execution;
use super::partition::Partition;
use super::shared::catching;
use super::stage::Work;
use crate::exec::build::effort::ProbeRows;
use crate::exec::keep::request::Keep;
use crate::exec::metrics::Metrics;
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::probe::output::Output;
use crate::exec::reduce::by_value::Grouping;
use crate::index::Role;

pub(crate) fn stream(
    execution: Arc<Execution>,
    schema: SchemaRef,
    metrics: Metrics,
) -> SendableRecordBatchStream {
    let batches = async_try_stream(|emitter| async move {
        let result = catching(run(&execution, &metrics, emitter)).await;
        metrics.baseline.done();
        result.map_err(|error| execution.fail(error))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

async fn run(
    execution: &Execution,
    metrics: &Metrics,
    emitter: TryEmitter<RecordBatch, DataFusionError>,
) -> Result<()> {
    let stage = execution.stage().await?;
    let (join, batch_size) =
        (&*stage.holder.join, stage.holder.context.session_config().batch_size());
    let mut partition = Partition {
        execution,
        stage: &stage,
        join,
        metrics,
        batch_size,
        output: Output::new(join, batch_size),
        grouping: Grouping::new(join.totals(), &join.schema),
        emitter,
        turn_start: Instant::now(),
    };
    let lane = stage.lanes.lock().pop().map(ProbeBatches::new);
    match (&stage.work, lane) {
        (_, None) => {}
        (Work::NoPairs, Some(lane)) => partition.join_with_nothing(lane).await?,
        (Work::InMemory(tables), Some(lane)) => partition.join_in_memory(tables, lane).await?,
        (Work::InChunks(spilled, manager), Some(lane)) => {
            let found = stage.marks.of_rows(join, spilled.rows);
            let held = &spilled.buckets[0];
            partition.join_in_chunks(spilled, held, lane, ProbeRows::Many, manager, found).await?;
        }
        (Work::InBuckets(spilled, pairs), Some(_)) => {
            partition.join_in_buckets(spilled, pairs).await?
        }
    }
    partition.output.push_columns(Vec::from_iter(partition.grouping.finish()?))?;
    let is_last = !stage.holder.is_shared && execution.finish_partition();
    if let (true, Some(Keep::Best(best))) = (is_last, join.keep()) {
        partition.output.push_columns(Vec::from_iter(stage.held_top_k.finish(best)))?;
    }
    if is_last && join.tracks(Role::Broadcast) {
        match (&stage.work, &*stage.side) {
            (Work::InMemory(tables), _) => partition.emit_held(tables).await?,
            (Work::InChunks(spilled, _), _) => {
                let found = stage.marks.of_rows(join, spilled.rows);
                partition.emit_saved(&spilled.buckets[0], Some(found)).await?;
            }
            (Work::NoPairs, BroadcastSide::InMemory(held)) => {
                let batches = std::mem::take(&mut *held.batches.lock());
                for batch in batches {
                    partition.emit_unmatched(Role::Broadcast, &batch).await?;
                }
            }
            (Work::NoPairs, BroadcastSide::OnDisk(spilled)) => {
                for bucket in &spilled.buckets {
                    partition.emit_saved(bucket, None).await?;
                }
            }
            (Work::NoPairs, BroadcastSide::Empty) | (Work::InBuckets(..), _) => {}
        }
    }
    partition.release().await
}
