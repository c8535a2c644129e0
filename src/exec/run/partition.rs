//! The state of one output partition, and its steps for a build side that is in memory.
//!
//! [`Partition::probe`] is the loop that every kind of probing goes through. It advances in bounded
//! steps, and between them it emits the batches that are ready, yields to other tasks, and stops if
//! another partition has failed. So a probe batch with very many pairs neither piles up output nor
//! blocks cancellation.
//!
//! `reducing` and `on_disk` add more methods to [`Partition`].

use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::instant::Instant;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TryEmitter;
use datafusion::physical_plan::metrics::RecordOutput;

use super::build_phase::BuildPhase;
use super::execution::Execution;
use super::tables::JoinTables;
use crate::condition::evaluate;
use crate::exec::aggregate::by_value::Grouping;
use crate::exec::build::table::JoinTable;
use crate::exec::join::Join;
use crate::exec::metrics::Metrics;
use crate::exec::probe::batch::{Matched, Probe, Scratch, packed};
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::probe::output::Output;
use crate::exec::probe::sink::Sink;
use crate::exec::rows::Rows;
use crate::kernels::Role;

/// How long a partition keeps its thread before other tasks get a turn.
const TURN: Duration = Duration::from_millis(4);

/// A probe batch that is to be joined with a table, and where the matched rows are recorded.
pub(crate) struct Probing<'a> {
    pub table: &'a JoinTable,
    pub batch: &'a RecordBatch,
    pub matched: Matched<'a>,
    pub scratch: &'a mut Scratch,
}

pub(crate) struct Partition<'a> {
    pub execution: &'a Execution,
    pub build_phase: &'a BuildPhase,
    pub join: &'a Join,
    pub metrics: &'a Metrics,
    pub batch_size: usize,
    pub output: Output<'a>,
    pub grouping: Grouping<'a>,
    pub emitter: TryEmitter<RecordBatch, DataFusionError>,
    pub turn_start: Instant,
}

impl Partition<'_> {
    /// Handles probe rows that have no build rows to match.
    pub async fn join_with_nothing(&mut self, mut input: ProbeBatches) -> Result<()> {
        while self.join.keeps_unmatched(Role::Probe)
            && let Some(batch) = input.next().await?
        {
            self.emit_unmatched(Role::Probe, &batch).await?;
            self.end_batch().await?;
        }
        Ok(())
    }

    pub async fn join_in_memory(
        &mut self,
        tables: &JoinTables,
        mut input: ProbeBatches,
    ) -> Result<()> {
        let mut scratch = Scratch::new(self.batch_size);
        while let Some(mut rest) = input.next_shared(&self.build_phase.backlog).await? {
            while rest.num_rows() > 0 {
                let (table, rows) = tables.for_batch(&rest, self.metrics).await?;
                let (batch, mut flags) = (rest.slice(0, rows), vec![false; rows]);
                let found = self.build_phase.marks.of_table(self.join, &table);
                let matched = Matched { probe: &mut flags, build: found };
                let work = Probing { table: &table, batch: &batch, matched, scratch: &mut scratch };
                self.join_batch(work, None).await?;
                if self.join.tracks(Role::Probe) {
                    self.emit_preserved(Role::Probe, &batch, &packed(&flags)).await?;
                }
                // The next rows may get the indexed table, in which the build rows have another
                // order.
                if table.deferred.is_some() {
                    scratch = Scratch::new(self.batch_size);
                }
                rest = rest.slice(rows, rest.num_rows() - rows);
            }
            self.end_batch().await?;
        }
        Ok(())
    }

    /// Emits the build rows that the join type preserves. Call it when all probing has ended.
    pub async fn emit_preserved_build_rows(&mut self, tables: &JoinTables) -> Result<()> {
        let (table, found) = tables.finish(&self.build_phase.marks);
        let step = self.batch_size.max(1024);
        for start in (0..table.rows).step_by(step) {
            let positions = start..table.rows.min(start + step);
            let matched = found.slice(positions.clone());
            let positions = (positions.start as u32..positions.end as u32).collect();
            let gather =
                |slot, rows: &Rows| table.store.gather(slot, &rows.mapped(&positions).simplified());
            match self.join.aggregation() {
                Some(reducer) => {
                    self.aggregate_unmatched(reducer, Role::Build, &matched, gather)?
                }
                None => self.output.push_preserved(Role::Build, &matched, |nth, rows| {
                    gather(table.checks.output_slots[nth], rows)
                })?,
            }
            self.emit_ready().await?;
        }
        Ok(())
    }

    /// Finds the matches of one batch, and gives them to `sink`, or else to the output.
    pub async fn probe(
        &mut self,
        work: Probing<'_>,
        mut sink: Option<&mut dyn Sink>,
    ) -> Result<()> {
        let Probing { table, batch, matched, scratch } = work;
        let (join, metrics) = (self.join, self.metrics);
        self.build_phase.slow_join_warning.expect(join, batch.num_rows(), table.rows);
        let mut timer = metrics.baseline.elapsed_compute().timer();
        let scans = sink.as_ref().is_some_and(|sink| sink.wants_scan());
        if join.aggregation().is_none() {
            self.output.note_dictionaries(table, batch)?;
        }
        let mut probe = Probe::start(join, table, batch, matched, metrics, scans)?;
        loop {
            let has_more = match &mut sink {
                Some(sink) => probe.step(scratch, *sink)?,
                None => probe.step(scratch, &mut self.output)?,
            };
            if let Some(sink) = &mut sink {
                self.output.push_columns(sink.early_states())?;
            }
            if !self.output.ready.is_empty() || self.turn_start.elapsed() > TURN {
                timer.stop();
                probe.report(&self.build_phase.slow_join_warning);
                self.emit_ready().await?;
                timer.restart();
            }
            if !has_more || sink.as_ref().is_some_and(|sink| sink.is_full()) {
                scratch.clear();
                probe.report(&self.build_phase.slow_join_warning);
                return Ok(());
            }
        }
    }

    /// Emits or aggregates those rows of a batch that the join type preserves, given which matched.
    pub async fn emit_preserved(
        &mut self,
        role: Role,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
    ) -> Result<()> {
        match self.join.aggregation() {
            Some(reducer) => self.aggregate_unmatched(reducer, role, matched, |slot, rows| {
                rows.gather(&evaluate(&reducer.columns[role][slot], batch)?)
            })?,
            None => self.output.push_preserved_of(role, batch, matched)?,
        }
        self.emit_ready().await
    }

    pub async fn emit_unmatched(&mut self, role: Role, batch: &RecordBatch) -> Result<()> {
        self.emit_preserved(role, batch, &BooleanBuffer::new_unset(batch.num_rows())).await
    }

    /// Emits a short batch if more input may never come, or may never be needed.
    async fn end_batch(&mut self) -> Result<()> {
        if self.build_phase.is_unbounded || self.join.downstream.is_limited {
            self.release().await?;
        }
        Ok(())
    }

    pub async fn release(&mut self) -> Result<()> {
        self.output.release()?;
        self.emit_ready().await
    }

    /// Emits the finished batches, yields if this turn is over, and fails if another partition has.
    pub async fn emit_ready(&mut self) -> Result<()> {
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
