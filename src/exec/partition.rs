//! The life of one output partition.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result, resources_err};
use datafusion::execution::{SendableRecordBatchStream, TryEmitter, async_try_stream};
use datafusion::physical_plan::metrics::RecordOutput;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;

use super::bitmap::SharedBitmap;
use super::broadcast::{BroadcastSide, Held, catching};
use super::execution::Execution;
use super::feed::ProbeBatches;
use super::metrics::Metrics;
use super::output::Output;
use super::probe::{Matched, Probe, Scratch};
use super::rows::Rows;
use super::spill::{Spilled, cannot_spill, spill_manager};
use super::table::{Material, Table};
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

    /// Probes one chunk after another. The probe rows are saved during the first, for the others.
    async fn join_in_chunks(
        &mut self,
        spilled: &Spilled,
        mut input: ProbeBatches,
        found: &SharedBitmap,
    ) -> Result<()> {
        let (execution, join) = (self.execution, &self.execution.join);
        let manager = spill_manager(input.schema(), &execution.context, self.metrics);
        let mut saving = Some(manager.create_in_progress_file("joining").map_err(cannot_spill)?);
        let mut saved = None;
        let (mut ever_matched, bits_memory) =
            (BooleanBufferBuilder::new(0), spilled.new_reservation());
        let (mut chunks, mut first_row) = (spilled.chunks()?, 0);
        while let Some(first_batch) = input.next().await? {
            let material = Material {
                join: Arc::clone(join),
                batches: chunks.next(join).await?,
                probe_sample: first_batch.clone(),
                metrics: self.metrics.clone(),
            };
            let table = material.build(execution.threads().div_ceil(execution.partitions)).await?;
            let is_last = first_row + table.rows == spilled.rows;
            let (mut scratch, mut seen) = (Scratch::new(self.batch_size), 0);
            let (found_in_chunk, mut next) = (execution.new_bitmap(table.rows), Some(first_batch));
            while let Some(batch) = next {
                let mut matched = vec![false; batch.num_rows()];
                if let Some(file) = saving.as_mut().filter(|_| !is_last) {
                    file.append_batch(&batch).map_err(cannot_spill)?;
                }
                if join.tracks(Role::Probe) {
                    ever_matched.resize(ever_matched.len().max(seen + matched.len()));
                    bits_memory.try_resize(ever_matched.capacity() / 8).map_err(cannot_spill)?;
                    matched
                        .iter_mut()
                        .zip(seen..)
                        .for_each(|(flag, row)| *flag = ever_matched.get_bit(row));
                }
                let both = Matched { probe: &mut matched, broadcast: &found_in_chunk };
                self.probe(&table, &batch, both, &mut scratch).await?;
                if is_last {
                    self.emit_singles(Role::Probe, &batch, &packed(&matched)).await?;
                } else if join.tracks(Role::Probe) {
                    matched
                        .iter()
                        .zip(seen..)
                        .for_each(|(&flag, row)| ever_matched.set_bit(row, flag));
                }
                seen += batch.num_rows();
                next = input.next().await?;
            }
            if join.tracks(Role::Broadcast) {
                table.rows_at(&found_in_chunk).for_each(|row| found.set(first_row + row));
            }
            first_row += table.rows;
            if let Some(mut file) = saving.take() {
                saved = file.finish().map_err(cannot_spill)?;
            }
            let Some(file) = saved.clone().filter(|_| !is_last) else { break };
            input = ProbeBatches::new(manager.read_spill_as_stream_unbuffered(file, None)?);
        }
        if self.owes_broadcast_rows() {
            let (mut batches, mut first_row) = (spilled.read()?, 0);
            while let Some(batch) = batches.try_next().await? {
                let matched = found.slice(first_row..first_row + batch.num_rows());
                first_row += batch.num_rows();
                self.emit_singles(Role::Broadcast, &batch, &matched).await?;
            }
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
