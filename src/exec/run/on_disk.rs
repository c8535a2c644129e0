//! Joins a partition with a broadcast side that is on disk.

use std::sync::Arc;

use datafusion::arrow::array::BooleanBufferBuilder;
use datafusion::common::Result;
use futures::TryStreamExt;

use super::partition::{Partition, packed};
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::material::Material;
use crate::exec::probe::batch::{Matched, Scratch};
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::spill::chunks::{Spilled, cannot_spill, spill_manager};
use crate::index::Role;

impl Partition<'_> {
    /// Probes one chunk after another. The probe rows are saved during the first, for the others.
    pub(crate) async fn join_in_chunks(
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
}
