//! Joins a partition with a broadcast side that is on disk.

use std::sync::Arc;

use datafusion::arrow::array::BooleanBufferBuilder;
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::SpillManager;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::carry::Carry;
use super::partition::Partition;
use super::tables::new_bitmap;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::material::{Built, Material};
use crate::exec::memory::pool_limit;
use crate::exec::probe::batch::{Matched, Scratch, packed};
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::spill::buckets::Dealer;
use crate::exec::spill::chunks::{Chunks, Spilled};
use crate::exec::spill::file::{Saved, Writer, cannot_spill};
use crate::index::{PerRole, Role};

/// A bucket whose rows alone fill this many shares of memory is dealt again.
const OVERSIZED: usize = 2;
/// Below this, more files would cost more than more chunks.
const MIN_DEALT_ROWS: usize = 1 << 13;

impl Partition<'_> {
    pub(super) async fn join_in_buckets(
        &mut self,
        spilled: &Spilled,
        pairs: &Mutex<Vec<PerRole<Saved>>>,
    ) -> Result<()> {
        let context = &self.stage.holder.context;
        // Each comes with the rows of the bucket that it was dealt from.
        let mut own: Vec<(PerRole<Saved>, usize)> = vec![];
        while let Some((pair, parent_rows)) =
            own.pop().or_else(|| Some((pairs.lock().pop()?, spilled.rows)))
        {
            let held = &pair.broadcast;
            // If dealing left most rows together, they have one key.
            if held.bytes > OVERSIZED * spilled.share(context)
                && (MIN_DEALT_ROWS..parent_rows / 2).contains(&held.rows)
                && pair.probe.rows > 0
            {
                let dealer = Dealer::new(pool_limit(context));
                let mut dealt = PerRole::<Vec<Saved>>::default();
                for role in [Role::Broadcast, Role::Probe] {
                    let rows = vec![pair[role].read()?];
                    dealt[role] =
                        dealer.deal(rows, &self.join.keys[role], &pair[role].manager).await?;
                }
                let smaller = dealt.broadcast.into_iter().zip(dealt.probe);
                own.extend(
                    smaller.map(|(broadcast, probe)| (PerRole { broadcast, probe }, held.rows)),
                );
                continue;
            }
            let input = ProbeBatches::new(pair.probe.read()?);
            if held.rows == 0 {
                self.join_with_nothing(input).await?;
                continue;
            }
            let found = new_bitmap(self.join, held.rows);
            self.join_in_chunks(spilled, held, input, &pair.probe.manager, &found).await?;
            if self.join.tracks(Role::Broadcast) {
                self.emit_saved(held, Some(&found)).await?;
            }
        }
        Ok(())
    }

    /// Probes one chunk after another. The probe rows are saved during the first, for the others.
    pub(super) async fn join_in_chunks(
        &mut self,
        spilled: &Spilled,
        held: &Saved,
        mut input: ProbeBatches,
        probe_manager: &SpillManager,
        found: &SharedBitmap,
    ) -> Result<()> {
        let (holder, join) = (&self.stage.holder, self.join);
        let (mut saving, mut saved) = (Some(Writer::new(probe_manager)), None);
        let (mut ever_matched, bits_memory) =
            (BooleanBufferBuilder::new(0), spilled.reservation.new_empty());
        let mut chunks =
            Chunks::new(held, spilled.share(&holder.context), bits_memory.new_empty())?;
        let (mut first_row, mut carry) = (0, Carry::default());
        while let Some(first_batch) = input.next().await? {
            let material = Material {
                join: Arc::clone(&holder.join),
                batches: chunks.next(join).await?,
                probe_sample: first_batch.clone(),
                probe_rows: None,
                memory: None,
                metrics: self.metrics.clone(),
            };
            let Built::Table(table) =
                material.build(holder.threads().div_ceil(spilled.readers)).await?
            else {
                return internal_err!("a join's chunk was refused memory that it had");
            };
            let is_last = first_row + table.rows == held.rows;
            carry.start_chunk(is_last)?;
            let (mut scratch, mut seen) = (Scratch::new(self.batch_size), 0);
            let (found_in_chunk, mut next) = (new_bitmap(join, table.rows), Some(first_batch));
            while let Some(batch) = next {
                let mut matched = vec![false; batch.num_rows()];
                if let Some(file) = saving.as_mut().filter(|_| !is_last) {
                    file.append(batch.clone())?;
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
                match table.rows == held.rows {
                    true => self.join_batch(&table, &batch, both, &mut scratch).await?,
                    false => {
                        self.carry_batch(&mut carry, &table, &batch, both, &mut scratch).await?
                    }
                }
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
                saved = Some(file.finish()?);
            }
            let Some(saved) = saved.as_ref().filter(|_| !is_last) else { break };
            input = ProbeBatches::new(saved.read()?);
        }
        Ok(())
    }

    /// The saved broadcast rows that come out on their own.
    pub(super) async fn emit_saved(
        &mut self,
        held: &Saved,
        found: Option<&SharedBitmap>,
    ) -> Result<()> {
        let (mut batches, mut first_row) = (held.read()?, 0);
        while let Some(batch) = batches.try_next().await? {
            let rows = first_row..first_row + batch.num_rows();
            first_row = rows.end;
            match found {
                Some(found) => {
                    self.emit_singles(Role::Broadcast, &batch, &found.slice(rows)).await?
                }
                None => self.emit_unmatched(Role::Broadcast, &batch).await?,
            }
        }
        Ok(())
    }
}
