//! How much memory broadcast rows take, now and while they are indexed.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::physical_expr::utils::collect_columns;

use super::store::{MAX_DEEP_COPY_BYTES, shallow_width};
use crate::condition::{Access, Pass};
use crate::exec::join::Join;

/// The position of a row, its bit, and a hoisted value or two.
const BOOKKEEPING_PER_ROW: usize = 12;

/// The bytes that arrays keep alive, counting a shared buffer once.
pub(crate) fn array_bytes<'a>(arrays: impl Iterator<Item = &'a ArrayRef>) -> usize {
    let mut counter = RecordBatchMemoryCounter::new();
    for batch in arrays.flat_map(|array| RecordBatch::try_from_iter([("", array.clone())])) {
        counter.count_batch(&batch);
    }
    counter.memory_usage()
}

/// The bytes of the rows themselves, whatever buffers they are a slice of.
pub(crate) fn own_bytes(array: &ArrayRef) -> usize {
    let outside_views = match array.data_type() {
        DataType::Utf8View => array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => array.as_binary_view().total_buffer_bytes_used(),
        _ => return array.to_data().get_slice_memory_size().unwrap_or(0),
    };
    outside_views + size_of::<u128>() * array.len()
}

fn text_bytes(array: &ArrayRef) -> usize {
    let total = |lengths: &mut dyn Iterator<Item = u32>| lengths.map(|len| len as usize).sum();
    match array.data_type() {
        DataType::Utf8View => total(&mut array.as_string_view().lengths()),
        DataType::BinaryView => total(&mut array.as_binary_view().lengths()),
        other if other.primitive_width().is_some_and(|width| width <= 8) => 0,
        _ => own_bytes(array),
    }
}

/// A running total over batches.
pub(crate) struct Footprint<'a> {
    join: &'a Join,
    buffers: RecordBatchMemoryCounter,
    pub rows: usize,
    /// The columns that any key reads, with their bytes of text.
    key_text: Vec<(usize, usize)>,
    /// For each column, the bytes that arranging it would copy.
    copied: Vec<usize>,
}

fn key_columns(pass: &Pass) -> impl Iterator<Item = usize> {
    pass.keys.broadcast.iter().flat_map(collect_columns).map(|column| column.index())
}

impl<'a> Footprint<'a> {
    pub fn new(join: &'a Join) -> Self {
        let passes = join.accesses.iter().flat_map(|access| &access.passes);
        let mut key_text: Vec<(usize, usize)> =
            passes.flat_map(key_columns).map(|column| (column, 0)).collect();
        key_text.sort_unstable();
        key_text.dedup();
        Self { join, buffers: RecordBatchMemoryCounter::new(), rows: 0, key_text, copied: vec![] }
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        self.buffers.count_batch(batch);
        self.rows += batch.num_rows();
        for (column, bytes) in &mut self.key_text {
            *bytes += text_bytes(batch.column(*column));
        }
        self.copied.resize(batch.num_columns(), 0);
        for (copied, column) in self.copied.iter_mut().zip(batch.columns()) {
            *copied = match shallow_width(column.data_type()) {
                Some(width) => *copied + width * column.len(),
                None => MAX_DEEP_COPY_BYTES.min(*copied + own_bytes(column)),
            };
        }
    }

    /// What building a table takes on top of the batches as they arrived.
    pub fn to_build(&self) -> usize {
        let of_pass = |pass: &Pass| {
            let read: Vec<usize> = key_columns(pass).collect();
            let text = self.key_text.iter().filter(|(column, _)| read.contains(column));
            pass.spec.peak_bytes(self.rows, text.map(|(_, bytes)| bytes).sum())
        };
        let of_access = |access: &Access| access.passes.iter().map(of_pass).sum::<usize>();
        let indexes = self.join.accesses.iter().map(of_access).max().unwrap_or(0);
        // The indexes' scratch space, about half of their peak, is free before columns are copied.
        let copies: usize = self.copied.iter().sum();
        BOOKKEEPING_PER_ROW * self.rows + indexes.max(indexes / 2 + copies)
    }

    pub fn peak(&self) -> usize {
        self.buffers.memory_usage() + self.to_build()
    }
}
