//! The best partners of a few held rows, among all the probe rows that stream past them.
//!
//! Each probe batch gives its own best for each held row. They are merged here, for all partitions.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::Mutex;

use super::selection::select;
use crate::exec::compact::{Dictionaries, array_bytes, compact, map_columns};
use crate::exec::keep::request::TopK;

pub(crate) struct BuildSideTopK {
    /// A pair has the number of its held row, the keys of the order, and the columns of the output.
    pairs: Mutex<Option<RecordBatch>>,
    reservation: MemoryReservation,
}

impl BuildSideTopK {
    pub fn new(context: &TaskContext) -> Self {
        let reservation = MemoryConsumer::new("BroadcastJoinTopK").register(context.memory_pool());
        Self { pairs: Mutex::default(), reservation }
    }

    /// `columns` are the keys and the output of a pair for each of these held rows.
    pub fn add(&self, top_k: &TopK, rows: Vec<u32>, columns: Vec<ArrayRef>) -> Result<()> {
        let columns = [Arc::new(UInt32Array::from(rows)) as ArrayRef].into_iter().chain(columns);
        let new = RecordBatch::try_from_iter_with_nullable(columns.map(|own| ("", own, true)))?;
        let mut pairs = self.pairs.lock();
        let all = concat_batches(new.schema_ref(), pairs.iter().chain([&new]))?;
        let rows = all.column(0).as_primitive::<UInt32Type>().values();
        let row_count = rows.iter().max().map_or(0, |&last| last as usize + 1);
        let kept = select(top_k, rows, row_count, &all.columns()[1..=top_k.order.len()])?;
        let kept = take_record_batch(&all, &UInt32Array::from(kept))?;
        // Otherwise the few pairs would keep every probe batch alive.
        let kept = map_columns(&kept, |column| compact(column, 0, Dictionaries::Trimmed))?;
        self.reservation.try_resize(array_bytes(kept.columns().iter()))?;
        *pairs = Some(kept);
        Ok(())
    }

    /// The columns of the output, and their length. Call it when all probing has ended.
    pub fn finish(&self, top_k: &TopK) -> Option<(Vec<ArrayRef>, usize)> {
        self.reservation.free();
        let pairs = self.pairs.lock().take()?;
        Some((pairs.columns()[1 + top_k.order.len()..].to_vec(), pairs.num_rows()))
    }
}
