//! Takes each probe row's best partners so far from one chunk of a spilled side to the next.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use futures::TryStreamExt;

use super::broadcast::BuildEnv;
use crate::exec::build::table::JoinTable;
use crate::exec::compact::batch_bytes;
use crate::exec::keep::request::TopK;
use crate::exec::reduce::best::KeptPairs;
use crate::exec::reduce::selection::select;
use crate::exec::rows::Rows;
use crate::exec::spill::file::{Batches, SpillWriter, spill_manager};
use crate::exec::widths::PIECE_BYTES;

/// A carried row has its probe row's number, the keys of the order, and the held columns of the output.
/// They are written in the order of those numbers.
#[derive(Default)]
pub(super) struct CarriedTopK {
    pub next_row: u64,
    pub is_last: bool,
    /// The number of the chunk's first row.
    pub first_build_row: usize,
    /// The most bytes that have been carried for a probe row, on average over a piece.
    row_bytes: usize,
    earlier: Option<Batches>,
    unused: Option<RecordBatch>,
    next: Option<SpillWriter>,
}

fn numbers(carried: &RecordBatch) -> &[u64] {
    carried.column(0).as_primitive::<UInt64Type>().values()
}

impl CarriedTopK {
    /// The best of a chunk's pairs and the earlier ones, for the probe rows with these numbers.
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
            pieces.push(RecordBatch::try_from_iter_with_nullable(
                columns.into_iter().map(|column| ("", column, true)),
            )?);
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
        let kept = select(
            top_k,
            &in_batch,
            (rows.end - rows.start) as usize,
            &all.columns()[1..=top_k.order.len()],
        )?;
        Ok(Some(take_record_batch(&all, &UInt32Array::from(kept))?))
    }

    /// The probe rows of a merged batch, and its held columns.
    pub fn unpack<'a>(
        top_k: &TopK,
        merged: &'a RecordBatch,
        first_row: u64,
    ) -> (Rows, &'a [ArrayRef]) {
        let rows = numbers(merged).iter().map(|number| (number - first_row) as u32).collect();
        (Rows::Listed(rows), &merged.columns()[1 + top_k.order.len()..])
    }

    pub fn save(&mut self, merged: RecordBatch, env: &BuildEnv) -> Result<()> {
        let rows = numbers(&merged).chunk_by(|one, next| one == next).count();
        self.row_bytes = self.row_bytes.max(batch_bytes(&merged) / rows.max(1));
        let writer =
            || SpillWriter::new(&spill_manager(merged.schema(), &env.context, &env.metrics));
        self.next.get_or_insert_with(writer).append(merged)
    }

    /// How many probe rows can be merged with their earlier partners at a time.
    pub fn piece_rows(&self) -> usize {
        PIECE_BYTES.get() / self.row_bytes.max(1) + 1
    }

    pub fn start_chunk(&mut self, first_build_row: usize, is_last: bool) -> Result<()> {
        (self.next_row, self.first_build_row, self.is_last) = (0, first_build_row, is_last);
        self.earlier = self.next.take().map(|mut writer| writer.finish()?.read()).transpose()?;
        Ok(())
    }
}
