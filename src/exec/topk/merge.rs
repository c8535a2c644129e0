//! Merges partial top k results, in the two cases where one probe does not see all of a row's
//! matches. Both rely on the top k of a union being the top k of its parts' top k.
//!
//! - [`BuildSideTopK`] keeps the top k of each build row, while the probe rows stream past. Each
//!   probe batch gives its own result, and those of all partitions are merged in memory. The
//!   planner allows this only for a few build rows and a small k.
//! - [`CarriedTopK`] keeps the top k of each probe row, while a spilled build side is joined one
//!   chunk at a time. The result so far is written to disk, and is merged with that of the next
//!   chunk.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::{UInt32Type, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::KeptPairs;
use super::select::select;
use crate::exec::build::table::JoinTable;
use crate::exec::compact::{array_bytes, batch_bytes, trimmed};
use crate::exec::metrics::Metrics;
use crate::exec::reduction::request::TopK;
use crate::exec::rows::Rows;
use crate::exec::spill::file::{Batches, SpillWriter, spill_manager};
use crate::exec::widths::PIECE_BYTES;

pub(crate) struct BuildSideTopK {
    /// The kept pairs. The columns are the build row's number, the order keys, and the output
    /// columns.
    pairs: Mutex<Option<RecordBatch>>,
    reservation: MemoryReservation,
}

impl BuildSideTopK {
    pub fn new(context: &TaskContext) -> Self {
        let reservation = MemoryConsumer::new("BroadcastJoinTopK").register(context.memory_pool());
        Self { pairs: Mutex::default(), reservation }
    }

    /// Merges in one pair for each entry of `rows`, which are build row numbers. `columns` are the
    /// order keys and then the output columns.
    pub fn add(&self, top_k: &TopK, rows: Vec<u32>, columns: Vec<ArrayRef>) -> Result<()> {
        let columns = [Arc::new(UInt32Array::from(rows)) as ArrayRef].into_iter().chain(columns);
        let new = unnamed(columns)?;
        let mut pairs = self.pairs.lock();
        let all = concat_batches(new.schema_ref(), pairs.iter().chain([&new]))?;
        let rows = all.column(0).as_primitive::<UInt32Type>().values();
        let row_count = rows.iter().max().map_or(0, |&last| last as usize + 1);
        // Without compaction, the few kept pairs would keep every probe batch alive.
        let kept = trimmed(&top_rows(top_k, &all, rows, row_count)?)?;
        self.reservation.try_resize(array_bytes(kept.columns().iter()))?;
        *pairs = Some(kept);
        Ok(())
    }

    /// Returns the output columns and their length. Call it when all probing has ended.
    pub fn finish(&self, top_k: &TopK) -> Option<(Vec<ArrayRef>, usize)> {
        self.reservation.free();
        let pairs = self.pairs.lock().take()?;
        Some((pairs.columns()[1 + top_k.order.len()..].to_vec(), pairs.num_rows()))
    }
}

/// The top k of each probe row over the chunks so far.
///
/// A carried row has its probe row's number, the order keys, and the build side's output columns.
/// Every chunk sees the probe rows in the same order, and carried rows are written in that order,
/// so merging reads them sequentially.
#[derive(Default)]
pub(crate) struct CarriedTopK {
    /// The number of the next probe row.
    pub next_row: u64,
    pub is_last: bool,
    /// The number of the chunk's first build row.
    pub first_build_row: usize,
    /// The bytes carried per probe row, in the piece of probe rows where that mean was highest.
    row_bytes: usize,
    /// The rows carried from the previous chunk. `unused` has those that were read too early.
    earlier: Option<Batches>,
    unused: Option<RecordBatch>,
    next: Option<SpillWriter>,
}

fn numbers(carried: &RecordBatch) -> &[u64] {
    carried.column(0).as_primitive::<UInt64Type>().values()
}

impl CarriedTopK {
    /// Merges this chunk's pairs with the carried ones, for the probe rows with the numbers `rows`.
    pub async fn merge(
        &mut self,
        top_k: &TopK,
        table: &JoinTable,
        found: Vec<KeptPairs>,
        rows: std::ops::Range<u64>,
    ) -> Result<Option<RecordBatch>> {
        let mut pieces = vec![];
        for kept in found.into_iter().filter(|kept| !kept.rows.is_empty()) {
            let positions = Rows::Listed(kept.positions.into());
            let mut columns: Vec<ArrayRef> = vec![Arc::new(UInt64Array::from_iter_values(
                kept.rows.iter().map(|&row| rows.start + u64::from(row)),
            ))];
            columns.extend(kept.keys);
            for &slot in &table.checks.output_slots {
                columns.push(table.store.gather(slot, &positions)?);
            }
            pieces.push(unnamed(columns)?);
        }
        while let Some(earlier) = &mut self.earlier {
            let batch = match self.unused.take() {
                Some(batch) => Some(batch),
                None => earlier.try_next().await?,
            };
            let Some(batch) = batch else { break };
            let own = numbers(&batch).partition_point(|&number| number < rows.end);
            pieces.push(batch.slice(0, own));
            if own < batch.num_rows() {
                self.unused = Some(batch.slice(own, batch.num_rows() - own));
                break;
            }
        }
        let Some(first) = pieces.first() else { return Ok(None) };
        let all = concat_batches(first.schema_ref(), &pieces)?;
        let in_batch: Vec<u32> =
            numbers(&all).iter().map(|number| (number - rows.start) as u32).collect();
        top_rows(top_k, &all, &in_batch, (rows.end - rows.start) as usize).map(Some)
    }

    /// Splits a merged batch into its probe rows, counted from `first_row`, and its build columns.
    pub fn unpack<'a>(
        top_k: &TopK,
        merged: &'a RecordBatch,
        first_row: u64,
    ) -> (Rows, &'a [ArrayRef]) {
        let rows = numbers(merged).iter().map(|number| (number - first_row) as u32).collect();
        (Rows::Listed(rows), &merged.columns()[1 + top_k.order.len()..])
    }

    pub fn save(
        &mut self,
        merged: RecordBatch,
        context: &TaskContext,
        metrics: &Metrics,
    ) -> Result<()> {
        let rows = numbers(&merged).chunk_by(|one, next| one == next).count();
        self.row_bytes = self.row_bytes.max(batch_bytes(&merged) / rows.max(1));
        let writer = || SpillWriter::new(&spill_manager(merged.schema(), context, metrics));
        self.next.get_or_insert_with(writer).append(merged)
    }

    /// How many probe rows can be merged with their carried matches at a time.
    pub fn piece_rows(&self) -> usize {
        PIECE_BYTES.get() / self.row_bytes.max(1) + 1
    }

    pub fn start_chunk(&mut self, first_build_row: usize, is_last: bool) -> Result<()> {
        (self.next_row, self.first_build_row, self.is_last) = (0, first_build_row, is_last);
        self.earlier = self.next.take().map(|mut writer| writer.finish()?.read()).transpose()?;
        Ok(())
    }
}

fn unnamed(columns: impl IntoIterator<Item = ArrayRef>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|own| ("", own, true)))?)
}

/// Each row's top k among `pairs`, whose order keys follow their first column.
fn top_rows(top_k: &TopK, pairs: &RecordBatch, rows: &[u32], count: usize) -> Result<RecordBatch> {
    let kept = select(top_k, rows, count, &pairs.columns()[1..=top_k.order.len()])?;
    Ok(take_record_batch(pairs, &UInt32Array::from(kept))?)
}
