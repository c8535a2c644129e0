//! The steps of one output partition.

use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TryEmitter;
use datafusion::physical_plan::metrics::RecordOutput;

use super::broadcast::Held;
use super::execution::Execution;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::table::Table;
use crate::exec::metrics::Metrics;
use crate::exec::probe::batch::{Matched, Probe, Scratch};
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::probe::output::Output;
use crate::exec::rows::Rows;
use crate::index::Role;

/// How long a partition keeps its thread before other tasks get a turn.
const TURN: Duration = Duration::from_millis(4);

pub(super) struct Partition<'a> {
    pub execution: &'a Execution,
    pub metrics: &'a Metrics,
    pub batch_size: usize,
    pub output: Output<'a>,
    pub emitter: TryEmitter<RecordBatch, DataFusionError>,
    pub turn_start: Instant,
}

impl Partition<'_> {
    pub async fn join_with_nothing(&mut self, mut input: ProbeBatches) -> Result<()> {
        if !self.execution.join.keeps_unmatched(Role::Probe) {
            return Ok(());
        }
        while let Some(batch) = input.next().await? {
            self.emit_singles(Role::Probe, &batch, &BooleanBuffer::new_unset(batch.num_rows()))
                .await?;
        }
        Ok(())
    }

    pub async fn join_in_memory(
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
    pub fn owes_broadcast_rows(&self) -> bool {
        let execution = self.execution;
        execution.emits_broadcast_rows
            && execution.finish_partition()
            && execution.join.tracks(Role::Broadcast)
    }

    pub async fn probe(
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

    pub async fn emit_singles(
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

pub(super) fn packed(flags: &[bool]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(flags.len(), |at| flags[at])
}
