//! The output stream of one partition, from start to end.
//!
//! It awaits the shared build phase, probes in the mode that was chosen there, and emits its
//! remaining aggregate states. The last partition to finish also emits what depends on all probe
//! rows: the preserved build rows (the unmatched ones of an outer join, for example), or the top k
//! of each build row. An error or a panic in one partition makes the others fail too.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TryEmitter, async_try_stream};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;

use super::build_phase::ProbeMode;
use super::build_side::BuildSide;
use super::execution::Execution;
use super::partition::Partition;
use super::shared::catching;
use crate::exec::aggregate::by_value::Grouping;
use crate::exec::build::strategy::ProbeRows;
use crate::exec::metrics::Metrics;
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::probe::output::Output;
use crate::exec::reduction::request::Reduction;
use crate::kernels::Role;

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
    let build_phase = execution.build_phase().await?;
    let (join, batch_size) =
        (&*build_phase.env.join, build_phase.env.context.session_config().batch_size());
    let mut partition = Partition {
        execution,
        build_phase: &build_phase,
        join,
        metrics,
        batch_size,
        output: Output::new(join, batch_size),
        grouping: Grouping::new(join.aggregation(), &join.schema, &build_phase.env.context)?,
        emitter,
        turn_start: Instant::now(),
    };
    let batches = build_phase.buffered.lock().pop().map(ProbeBatches::new);
    match (&build_phase.work, batches) {
        (_, None) => {}
        (ProbeMode::NoPairs, Some(batches)) => partition.join_with_nothing(batches).await?,
        (ProbeMode::InMemory(tables), Some(batches)) => {
            partition.join_in_memory(tables, batches).await?
        }
        (ProbeMode::InChunks(spilled, manager), Some(batches)) => {
            let found = build_phase.marks.of_rows(join, spilled.rows);
            let build = &spilled.buckets[0];
            partition
                .join_in_chunks(spilled, build, batches, ProbeRows::Many, manager, found)
                .await?;
        }
        (ProbeMode::Partitioned(spilled, pairs), Some(_)) => {
            partition.join_in_buckets(spilled, pairs).await?
        }
    }
    partition.output.push_columns(partition.grouping.finish()?)?;
    // On a cluster, other tasks probe the same build rows, so no partition here is the last.
    let is_last = !build_phase.env.is_shared && execution.finish_partition();
    if let (true, Some(Reduction::TopK(top_k))) = (is_last, join.reduction()) {
        partition.output.push_columns(Vec::from_iter(build_phase.build_top_k.finish(top_k)))?;
    }
    if is_last && join.tracks(Role::Build) {
        match (&build_phase.work, &*build_phase.side) {
            (ProbeMode::InMemory(tables), _) => partition.emit_preserved_build_rows(tables).await?,
            (ProbeMode::InChunks(spilled, _), _) => {
                let found = build_phase.marks.of_rows(join, spilled.rows);
                partition.emit_saved(&spilled.buckets[0], Some(found)).await?;
            }
            (ProbeMode::NoPairs, BuildSide::InMemory(build)) => {
                let batches = std::mem::take(&mut *build.batches.lock());
                for batch in batches {
                    partition.emit_unmatched(Role::Build, &batch).await?;
                }
            }
            (ProbeMode::NoPairs, BuildSide::OnDisk(spilled)) => {
                for bucket in &spilled.buckets {
                    partition.emit_saved(bucket, None).await?;
                }
            }
            (ProbeMode::NoPairs, BuildSide::Empty) | (ProbeMode::Partitioned(..), _) => {}
        }
    }
    partition.release().await
}
