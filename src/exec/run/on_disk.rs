//! How an output partition joins with a build side that has spilled.
//!
//! The basic method is a block nested loop. It loads a *chunk* of the build rows that fits in
//! memory, builds a table of it, probes that with all the probe rows, and goes on to the next
//! chunk. A probe row is known to be unmatched only after the last chunk, so one bit for each probe
//! row is carried along, as is its top k so far.
//!
//! If both sides are partitioned, by key as in a Grace hash join or by range, the same method runs
//! on each pair of spill partitions, ideally with a single chunk. A pair that would take many
//! chunks is partitioned again first.

use std::sync::Arc;

use datafusion::arrow::array::BooleanBufferBuilder;
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::SpillManager;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::build_side::BuildEnv;
use super::partition::{Partition, Probing};
use super::tables::new_bitmap;
use crate::exec::bitmap::SharedBitmap;
use crate::exec::build::input::{BuildInput, BuildOutcome};
use crate::exec::build::pairs_or_states::Attempt;
use crate::exec::build::strategy::ProbeRows;
use crate::exec::probe::batch::{Matched, Scratch, packed};
use crate::exec::probe::feed::ProbeBatches;
use crate::exec::spill::chunks::{Chunks, SpilledSide};
use crate::exec::spill::file::{SpillWriter, SpilledBatches, cannot_spill};
use crate::exec::spill::repartition::{PartitionPair, Repartitioner};
use crate::exec::topk::merge::CarriedTopK;
use crate::kernels::{PerRole, Role};
use crate::tuning::{Branch, Threshold};

/// A spill partition that would take more chunks than this is split again by range.
const FEW_CHUNKS: f64 = 3.0;
/// With more chunks than this, it is split again by key if it cannot be split by range.
const MANY_CHUNKS: f64 = 8.0;
/// With fewer build rows than this, more files would cost more than more chunks.
const MIN_SPLIT_ROWS: Threshold = Threshold::new(1 << 13, 32);
const MOST_BINS: usize = 32;

impl Partition<'_> {
    /// Joins pairs of spill partitions from the shared list until none is left.
    pub async fn join_in_buckets(
        &mut self,
        spilled: &SpilledSide,
        buckets: &Mutex<Vec<PartitionPair>>,
    ) -> Result<()> {
        let mut own: Vec<PartitionPair> = vec![];
        while let Some(bucket) = own.pop().or_else(|| buckets.lock().pop()) {
            if let Some(smaller) = split(&self.build_phase.env, spilled, &bucket).await? {
                Branch::SplitAgain.count();
                own.extend(smaller);
                continue;
            }
            let PerRole { build, probe } = &bucket.sides;
            let (input, found) =
                (ProbeBatches::new(probe.read()?), new_bitmap(self.join, build.rows));
            match build.rows {
                0 => self.join_with_nothing(input).await?,
                _ => {
                    let rows = ProbeRows::Exactly(probe.rows);
                    self.join_in_chunks(spilled, build, input, rows, &probe.manager, &found).await?
                }
            }
            match &bucket.replicas {
                Some(replicas) if replicas.finish(build, &found).await? => {
                    self.emit_saved(&replicas.build, Some(&replicas.found)).await?
                }
                None if self.join.tracks(Role::Build) => {
                    self.emit_saved(build, Some(&found)).await?
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The block nested loop. The probe rows are written to disk while they probe the first chunk,
    /// and are read back for each later one. `found` gets the matched build rows, by row number.
    pub async fn join_in_chunks(
        &mut self,
        spilled: &SpilledSide,
        build: &SpilledBatches,
        mut input: ProbeBatches,
        mut probe_rows: ProbeRows,
        probe_manager: &SpillManager,
        found: &SharedBitmap,
    ) -> Result<()> {
        let (env, join) = (&self.build_phase.env, self.join);
        let (mut saving, mut saved) = (Some(SpillWriter::new(probe_manager)), None);
        let (mut ever_matched, bits_memory) =
            (BooleanBufferBuilder::new(0), spilled.reservation.new_empty());
        let mut chunks = Chunks::new(build, spilled.share(&env.context), bits_memory.new_empty())?;
        let (mut first_row, mut carry) = (0, CarriedTopK::default());
        while let Some(first_batch) = input.next().await? {
            let chunk = BuildInput {
                join: Arc::clone(&env.join),
                batches: chunks.next(join).await?,
                probe_sample: first_batch.clone(),
                probe_rows,
                attempt: Attempt::Final,
                memory: None,
                metrics: self.metrics.clone(),
            };
            let BuildOutcome::JoinTable(table) =
                chunk.build(env.threads().div_ceil(spilled.readers)).await?
            else {
                return internal_err!("a join's chunk was refused memory that it had");
            };
            let is_last = first_row + table.rows == build.rows;
            Branch::SpillInChunks.count_if(!is_last);
            carry.start_chunk(first_row, is_last)?;
            let (mut scratch, mut seen) = (Scratch::new(self.batch_size), 0);
            let (found_in_chunk, mut next) = (new_bitmap(join, table.rows), Some(first_batch));
            while let Some(batch) = next {
                let mut flags = vec![false; batch.num_rows()];
                if let Some(file) = saving.as_mut().filter(|_| !is_last) {
                    file.append(batch.clone())?;
                }
                if join.tracks(Role::Probe) {
                    ever_matched.resize(ever_matched.len().max(seen + flags.len()));
                    bits_memory.try_resize(ever_matched.capacity() / 8).map_err(cannot_spill)?;
                    flags
                        .iter_mut()
                        .zip(seen..)
                        .for_each(|(own, row)| *own = ever_matched.get_bit(row));
                }
                let matched = Matched { probe: &mut flags, build: &found_in_chunk };
                let work = Probing { table: &table, batch: &batch, matched, scratch: &mut scratch };
                self.join_batch(work, (table.rows != build.rows).then_some(&mut carry)).await?;
                if is_last {
                    self.emit_preserved(Role::Probe, &batch, &packed(&flags)).await?;
                } else if join.tracks(Role::Probe) {
                    flags.iter().zip(seen..).for_each(|(&own, row)| ever_matched.set_bit(row, own));
                }
                seen += batch.num_rows();
                next = input.next().await?;
            }
            if join.tracks(Role::Build) {
                table.rows_at(&found_in_chunk).for_each(|row| found.set(first_row + row));
            }
            first_row += table.rows;
            if let Some(mut file) = saving.take() {
                saved = Some(file.finish()?);
            }
            let Some(saved) = saved.as_ref().filter(|_| !is_last) else { break };
            (input, probe_rows) =
                (ProbeBatches::new(saved.read()?), ProbeRows::Exactly(saved.rows));
        }
        Ok(())
    }

    /// Emits the preserved rows among spilled build rows. Without `found`, none has matched.
    pub async fn emit_saved(
        &mut self,
        build: &SpilledBatches,
        found: Option<&SharedBitmap>,
    ) -> Result<()> {
        let (mut batches, mut first_row) = (build.read()?, 0);
        while let Some(batch) = batches.try_next().await? {
            let rows = first_row..first_row + batch.num_rows();
            first_row = rows.end;
            match found {
                Some(found) => self.emit_preserved(Role::Build, &batch, &found.slice(rows)).await?,
                None => self.emit_unmatched(Role::Build, &batch).await?,
            }
        }
        Ok(())
    }
}

/// Splits a pair of spill partitions into smaller pairs, or returns `None` if that would not pay.
async fn split(
    env: &BuildEnv,
    spilled: &SpilledSide,
    bucket: &PartitionPair,
) -> Result<Option<Vec<PartitionPair>>> {
    let (BuildEnv { join, context, metrics, .. }, PerRole { build, probe }) = (env, &bucket.sides);
    if build.rows < MIN_SPLIT_ROWS.get() || probe.rows == 0 {
        return Ok(None);
    }
    let splitter =
        Repartitioner { join, context, metrics, build, replicas: bucket.replicas.clone() };
    let chunks = splitter.chunks(spilled.share(context)).await?;
    // Splitting by range is repeated only if the last split shrank the partition. A split by key is
    // exempt: it fails when one key has most of the rows, and ranges can still cut those.
    let may_gain = build.rows < bucket.parent_rows / 4 * 3 || bucket.is_by_keys;
    if chunks > FEW_CHUNKS
        && may_gain
        && let Some(sample) = probe.read()?.try_next().await?
        && let Some(ranges) = splitter.choose(&sample, chunks, MOST_BINS).await?
    {
        return splitter.by_range(ranges, vec![probe.read()?], &probe.manager).await.map(Some);
    }
    match chunks > MANY_CHUNKS && join.is_keyed() && build.rows < bucket.parent_rows / 2 {
        true => splitter.by_keys(probe).await.map(Some),
        false => Ok(None),
    }
}
