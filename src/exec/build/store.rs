//! The build side's columns, addressed by *position*: a row's place in the index's own order.
//!
//! An index often proposes a range of positions. If a column has been copied into that order, the
//! values of such a range are a slice. If the copy would not pay or does not fit, the column stays
//! in the chunks in which it arrived, one for each input batch, and a gather translates each
//! position to a chunk and a row. Both forms give the same values.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, PrimitiveArray, downcast_primitive_array,
};
use datafusion::arrow::compute::{cast, concat, interleave};
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType};
use datafusion::common::Result;

use crate::exec::compact::own_bytes;
use crate::exec::rows::Rows;
use crate::kernels::{Workers, value_type};
use crate::tuning::Threshold;

/// A column that is neither primitive nor made of views is copied only up to this size.
const MAX_DEEP_COPY_BYTES: Threshold = Threshold::new(64 << 20, 256);
/// The store notes the chunk of every 256th row, so that finding a row needs no binary search.
const BLOCK_ROWS: usize = 256;

enum Column {
    /// One array in the order of the positions.
    Arranged(ArrayRef),
    /// The arrays as they arrived.
    Chunked(Vec<ArrayRef>),
}

pub(crate) struct ColumnStore {
    columns: Vec<Column>,
    /// The row at each position, counted through all chunks.
    pub order: Rows,
    /// The first row of each chunk, and the end of the last.
    chunk_starts: Vec<usize>,
    chunk_of_block: Vec<u32>,
}

/// The bytes that a copy of the column takes, or `None` if it is too large to be worth making.
fn copy_bytes(chunks: &[ArrayRef]) -> Option<usize> {
    let rows = chunks.iter().map(|chunk| chunk.len()).sum::<usize>();
    match chunks[0].data_type() {
        DataType::Utf8View | DataType::BinaryView => Some(size_of::<u128>() * rows),
        other if other.is_primitive() => other.primitive_width().map(|width| width * rows),
        _ => Some(chunks.iter().map(|chunk| own_bytes(chunk)).sum())
            .filter(|&bytes| bytes <= MAX_DEEP_COPY_BYTES.get()),
    }
}

/// Copies the chunks into one array in this order. Primitives without NULLs use several threads.
fn arranged(chunks: Vec<ArrayRef>, order: &Rows, workers: &Workers) -> Result<Column> {
    fn of_numbers<T: ArrowPrimitiveType>(
        first: &PrimitiveArray<T>,
        chunks: Vec<ArrayRef>,
        order: &Rows,
        workers: &Workers,
    ) -> Result<Column> {
        let parts = chunks.iter().map(|chunk| &chunk.as_primitive::<T>().values()[..]);
        let mut values = workers.concat(parts.collect())?;
        drop(chunks);
        if let Rows::Listed(rows) = order {
            values = workers.gather(&values, &[rows])?;
        }
        let whole = PrimitiveArray::<T>::new(values.into(), None);
        Ok(Column::Arranged(Arc::new(whole.with_data_type(first.data_type().clone()))))
    }
    let first = Arc::clone(&chunks[0]);
    let first = first.as_ref();
    if chunks.iter().all(|chunk| chunk.null_count() == 0) {
        downcast_primitive_array! {
            first => return of_numbers(first, chunks, order, workers),
            _ => {}
        }
    }
    // Dictionaries that fit their key type one by one may not fit it together.
    let Ok(whole) = joined(&chunks) else { return Ok(Column::Chunked(chunks)) };
    drop(chunks);
    order.gather(&whole).map(Column::Arranged)
}

/// Whether the type is a dictionary of views with narrow keys. Arrow's `concat` and `interleave` do
/// not merge the values of such dictionaries, and panic if the keys then overflow.
fn is_unmergeable(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Dictionary(key, values)
        if key.primitive_width() < Some(4) && matches!(**values, DataType::Utf8View | DataType::BinaryView))
}

fn joined(chunks: &[ArrayRef]) -> Result<ArrayRef> {
    let own = chunks[0].data_type();
    if !is_unmergeable(own) {
        return Ok(concat(&as_dyn(chunks))?);
    }
    let values = value_type(own);
    let plain = chunks.iter().map(|chunk| cast(chunk, values)).collect::<Result<Vec<_>, _>>()?;
    Ok(cast(&concat(&as_dyn(&plain))?, own)?)
}

impl ColumnStore {
    /// `may_copy` gets a column's number and the bytes of its copy, and says whether to arrange it.
    pub fn new(
        columns: Vec<Vec<ArrayRef>>,
        chunk_rows: &[usize],
        order: Rows,
        may_copy: impl Fn(usize, usize) -> bool,
        workers: &Workers,
    ) -> Result<Self> {
        let order = order.simplified();
        let mut columns = Vec::from_iter(columns.into_iter().map(Column::Chunked));
        let copied = columns.iter_mut().enumerate().filter_map(|(at, column)| {
            let Column::Chunked(chunks) = column else { return None };
            let copies = is_unmergeable(chunks[0].data_type())
                || copy_bytes(chunks).is_some_and(|bytes| may_copy(at, bytes));
            copies.then(|| std::mem::take(chunks)).map(|chunks| (column, chunks))
        });
        workers.map(copied.collect(), &|(column, chunks): (&mut Column, _), workers| {
            arranged(chunks, &order, workers).map(|arranged| *column = arranged)
        })?;
        let (mut chunk_starts, mut chunk_of_block) = (vec![0], vec![]);
        for (chunk, rows) in chunk_rows.iter().enumerate() {
            let end = chunk_starts[chunk] + rows;
            chunk_starts.push(end);
            chunk_of_block.resize(end.div_ceil(BLOCK_ROWS), chunk as u32);
        }
        Ok(Self { columns, order, chunk_starts, chunk_of_block })
    }

    /// The chunk of a row, and the row's offset in it.
    fn locate(&self, row: u32) -> (usize, usize) {
        let row = row as usize;
        let mut chunk = self.chunk_of_block[row / BLOCK_ROWS] as usize;
        while self.chunk_starts[chunk + 1] <= row {
            chunk += 1;
        }
        (chunk, row - self.chunk_starts[chunk])
    }

    pub fn gather(&self, column: usize, positions: &Rows) -> Result<ArrayRef> {
        let chunks = match &self.columns[column] {
            Column::Arranged(whole) => return positions.gather(whole),
            Column::Chunked(chunks) => chunks,
        };
        let rows = match &self.order {
            Rows::Listed(order) => positions.mapped(order),
            _ => positions.clone(),
        };
        let places: Vec<(usize, usize)> = match rows {
            Rows::Repeated { row, times } => {
                let (chunk, row) = self.locate(row);
                return Rows::Repeated { row: row as u32, times }.gather(&chunks[chunk]);
            }
            Rows::Range(mut rows) if !rows.is_empty() => {
                let mut slices = vec![];
                while !rows.is_empty() {
                    let (chunk, first) = self.locate(rows.start);
                    let len = rows.len().min(chunks[chunk].len() - first);
                    slices.push(chunks[chunk].slice(first, len));
                    rows.start += len as u32;
                }
                return Ok(concat(&as_dyn(&slices))?);
            }
            Rows::Range(_) => vec![],
            Rows::Listed(rows) => rows.iter().map(|&row| self.locate(row)).collect(),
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
