//! The broadcast side's columns, addressed by position in the index's order.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{concat, interleave};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use crate::exec::rows::Rows;
use crate::workers::Workers;

/// A column whose values cannot be shared is copied only up to this size.
pub(crate) const MAX_DEEP_COPY_BYTES: usize = 8 << 20;

enum Column {
    /// In the order of positions, so that a run is a slice.
    Arranged(ArrayRef),
    /// As it arrived.
    Chunked(Vec<ArrayRef>),
}

pub(crate) struct Store {
    columns: Vec<Column>,
    /// The row at each position, counted through all chunks.
    pub rows: ScalarBuffer<u32>,
    chunk_starts: Vec<usize>,
}

/// The bytes for each row that arranging a column takes, if it copies nothing else.
pub(crate) fn shallow_width(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Boolean | DataType::Null => Some(1),
        DataType::Utf8View | DataType::BinaryView => Some(size_of::<u128>()),
        other => other.primitive_width(),
    }
}

impl Store {
    /// Only the first `busy` columns are read often enough to be worth arranging.
    pub fn new(
        columns: Vec<Vec<ArrayRef>>,
        busy: usize,
        chunk_rows: &[usize],
        rows: Vec<u32>,
        workers: &Workers,
    ) -> Result<Self> {
        let rows = ScalarBuffer::from(rows);
        let order = Rows::Listed(rows.clone()).simplified();
        let columns =
            workers.map(columns.into_iter().enumerate().collect(), &|(at, chunks), _| {
                let chunks: Vec<ArrayRef> = chunks;
                let is_small = || {
                    chunks.iter().map(|chunk| chunk.get_buffer_memory_size()).sum::<usize>()
                        <= MAX_DEEP_COPY_BYTES
                };
                if at >= busy || shallow_width(chunks[0].data_type()).is_none() && !is_small() {
                    return Ok(Column::Chunked(chunks));
                }
                // Dictionaries that fit their key type one by one may not fit it together.
                let Ok(whole) = concat(&as_dyn(&chunks)) else {
                    return Ok(Column::Chunked(chunks));
                };
                drop(chunks);
                order.gather(&whole).map(Column::Arranged)
            })?;
        let chunk_starts =
            chunk_rows.iter().scan(0, |next, rows| Some(std::mem::replace(next, *next + rows)));
        Ok(Self { columns, rows, chunk_starts: chunk_starts.collect() })
    }

    pub fn gather(&self, column: usize, positions: &Rows) -> Result<ArrayRef> {
        let chunks = match &self.columns[column] {
            Column::Arranged(whole) => return positions.gather(whole),
            Column::Chunked(chunks) => chunks,
        };
        let locate = |row: u32| {
            let chunk = self.chunk_starts.partition_point(|&start| start <= row as usize) - 1;
            (chunk, row as usize - self.chunk_starts[chunk])
        };
        let places: Vec<(usize, usize)> = match positions.mapped(&self.rows) {
            Rows::Repeated { row, times } => vec![locate(row); times],
            Rows::Range(rows) => rows.map(locate).collect(),
            Rows::Listed(rows) => rows.iter().copied().map(locate).collect(),
        };
        match places.first() {
            Some(&(chunk, _)) if places.iter().all(|place| place.0 == chunk) => {
                let rows = places.iter().map(|place| place.1 as u32).collect();
                Rows::Listed(rows).simplified().gather(&chunks[chunk])
            }
            _ => Ok(interleave(&as_dyn(chunks), &places)?),
        }
    }

    pub fn arrays(&self) -> impl Iterator<Item = &ArrayRef> {
        self.columns.iter().flat_map(|column| match column {
            Column::Arranged(whole) => std::slice::from_ref(whole),
            Column::Chunked(chunks) => chunks,
        })
    }
}

fn as_dyn(chunks: &[ArrayRef]) -> Vec<&dyn Array> {
    chunks.iter().map(AsRef::as_ref).collect()
}
