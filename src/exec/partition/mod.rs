//! The life of one output partition.

mod chunks;

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result, resources_err};
use datafusion::execution::{SendableRecordBatchStream, TryEmitter, async_try_stream};
use datafusion::physical_plan::metrics::RecordOutput;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;

use super::bitmap::SharedBitmap;
use super::broadcast::{BroadcastSide, Held, catching};
use super::execution::Execution;
use super::feed::ProbeBatches;
use super::metrics::Metrics;
use super::output::Output;
use super::probe::{Matched, Probe, Scratch};
use super::rows::Rows;
use super::table::Table;
use crate::index::Role;

/// How long a partition keeps its thread before other tasks get a turn.
const TURN: Duration = Duration::from_millis(4);

pub(super) struct ProbeSide {
    pub batches: SendableRecordBatchStream,
    pub is_unbounded: bool,
}

pub(super) fn stream(
    execution: Arc<Execution>,
    input: ProbeSide,
    metrics: Metrics,
) -> SendableRecordBatchStream {
    let schema = Arc::clone(&execution.join.schema);
    let batches = async_try_stream(|emitter| async move {
        let batch_size = execution.context.session_config().batch_size();
        let partition = Partition {
            execution: &execution,
            metrics: &metrics,
            batch_size,
            output: Output::new(&execution.join, batch_size),
            emitter,
            turn_start: Instant::now(),
        };
        let result = catching(partition.run(input)).await;
        metrics.baseline.done();
        result.map_err(|error| execution.fail(error))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

struct Partition<'a> {
    execution: &'a Execution,
    metrics: &'a Metrics,
    batch_size: usize,
    output: Output<'a>,
    emitter: TryEmitter<RecordBatch, DataFusionError>,
    turn_start: Instant,
}

impl Partition<'_> {
    async fn run(mut self, input: ProbeSide) -> Result<()> {
        let batches = ProbeBatches::new(input.batches);
        let side = self.execution.broadcast.side().await?;
        let found = self.execution.matched(&side);
        match &*side {
            BroadcastSide::Empty => self.join_with_nothing(batches).await?,
            BroadcastSide::InMemory(held) => self.join_in_memory(held, batches, found).await?,
            BroadcastSide::OnDisk(_) if input.is_unbounded => {
                return resources_err!(
                    "the broadcast side of a join does not fit in memory, and it cannot spill \
                     because the other side never ends. Raise datafusion.runtime.memory_limit"
                );
            }
            BroadcastSide::OnDisk(spilled) => self.join_in_chunks(spilled, batches, found).await?,
        }
        self.execution.check_failure()
    }

    async fn join_with_nothing(&mut self, mut input: ProbeBatches) -> Result<()> {
        if !self.execution.join.keeps_unmatched(Role::Probe) {
            return Ok(());
        }
        while let Some(batch) = input.next().await? {
            self.emit_singles(Role::Probe, &batch, &BooleanBuffer::new_unset(batch.num_rows()))
                .await?;
        }
        Ok(())
    }

    async fn join_in_memory(
        &mut self,
        held: &Held,
        mut input: ProbeBatches,
        found: &SharedBitmap,
    ) -> Result<()> {
        let mut scratch = Scratch::new(self.batch_size);
        loop {
            let Some(batch) = input.next_shared(&self.execution.backlog).await? else {
                // The partition that started the build has put its other batches in the backlog.
                held.table_if_built().await?;
                if self.execution.backlog.is_empty() {
                    break;
                }
                continue;
            };
            let table = held.table(&batch, || self.execution.threads(), self.metrics).await?;
            let mut matched = vec![false; batch.num_rows()];
            let both = Matched { probe: &mut matched, broadcast: found };
            self.probe(&table, &batch, both, &mut scratch).await?;
            if self.execution.join.tracks(Role::Probe) {
                self.emit_singles(Role::Probe, &batch, &packed(&matched)).await?;
            }
        }
        if !self.owes_broadcast_rows() {
            return Ok(());
        }
        let Some(table) = held.table_if_built().await? else {
            for batch in held.take_batches() {
                self.emit_singles(
                    Role::Broadcast,
                    &batch,
                    &BooleanBuffer::new_unset(batch.num_rows()),
                )
                .await?;
            }
            return Ok(());
        };
        let step = self.batch_size.max(1024);
        for start in (0..table.rows).step_by(step) {
            let positions = start..table.rows.min(start + step);
            let matched = found.slice(positions.clone());
            let positions = (positions.start as u32..positions.end as u32).collect();
            self.output.push_singles(Role::Broadcast, &matched, |nth, rows: &Rows| {
                table.store.gather(table.output_slots[nth], &rows.mapped(&positions).simplified())
            })?;
            self.emit_ready().await?;
        }
        Ok(())
    }

    /// Call once, when this partition has finished probing.
    fn owes_broadcast_rows(&self) -> bool {
        let execution = self.execution;
        execution.emits_broadcast_rows
            && execution.finish_partition()
            && execution.join.tracks(Role::Broadcast)
    }

    async fn probe(
        &mut self,
        table: &Table,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (join, metrics) = (&self.execution.join, self.metrics);
        self.execution.unindexed.add(join, batch.num_rows().saturating_mul(table.rows));
        let mut timer = metrics.baseline.elapsed_compute().timer();
        let mut probe = Probe::start(join, table, batch, matched, metrics)?;
        loop {
            let has_more = probe.step(scratch, &mut self.output)?;
            if !self.output.ready.is_empty() || self.turn_start.elapsed() > TURN {
                timer.stop();
                self.emit_ready().await?;
                timer.restart();
            }
            if !has_more {
                return Ok(());
            }
        }
    }

    async fn emit_singles(
        &mut self,
        role: Role,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
    ) -> Result<()> {
        self.output.push_singles_of(role, batch, matched)?;
        self.emit_ready().await
    }

    async fn emit_ready(&mut self) -> Result<()> {
        while let Some(batch) = self.output.ready.pop_front() {
            self.emitter.emit(batch.record_output(&self.metrics.baseline)).await;
        }
        if self.turn_start.elapsed() > TURN {
            tokio::task::yield_now().await;
            self.turn_start = Instant::now();
        }
        self.execution.check_failure()
    }
}

fn packed(flags: &[bool]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(flags.len(), |at| flags[at])
}
