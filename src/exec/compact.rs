//! Measures the memory of Arrow arrays, and copies those that keep too much of it alive.
//!
//! A slice, a view array or a dictionary array shares its buffers with the array that it came from.
//! Ten output rows can thus keep a whole input batch alive, and an operator that buffers them is
//! charged for all of it. [`array_bytes`] counts what is kept alive, [`own_bytes`] counts what the
//! rows need, and [`compact`] copies an array where the two are far apart.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, DictionaryArray, OffsetSizeTrait, PrimitiveArray, RecordBatch,
    RecordBatchOptions, UInt32Array, downcast_dictionary_array, make_array,
};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::{
    ArrowDictionaryKeyType, ArrowNativeType, DataType, Schema, SchemaRef,
};
use datafusion::common::Result;
use datafusion::common::scalar::copy_array_data;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;

/// The bytes that arrays keep alive, counting a shared buffer once.
pub(crate) fn array_bytes<'a>(arrays: impl Iterator<Item = &'a ArrayRef>) -> usize {
    let mut counter = RecordBatchMemoryCounter::new();
    for batch in arrays.flat_map(|array| RecordBatch::try_from_iter([("", array.clone())])) {
        counter.count_batch(&batch);
    }
    counter.memory_usage()
}

/// Estimates the bytes of the rows themselves, however large the buffers that they are a slice of.
pub(crate) fn own_bytes(array: &dyn Array) -> usize {
    fn span(offsets: &[impl OffsetSizeTrait]) -> Range<usize> {
        offsets[0].as_usize()..offsets[offsets.len() - 1].as_usize()
    }
    let of_items = |items: &dyn Array, used: Range<usize>| {
        size_of::<u32>() * array.len() + own_bytes(&items.slice(used.start, used.len()))
    };
    let views = size_of::<u128>() * array.len();
    match array.data_type() {
        DataType::Utf8View if array.as_string_view().data_buffers().is_empty() => views,
        DataType::Utf8View => views + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => views + array.as_binary_view().total_buffer_bytes_used(),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|one| own_bytes(one)).sum(),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            of_items(lists.values(), span(lists.offsets()))
        }
        DataType::LargeList(_) => {
            let lists = array.as_list::<i64>();
            of_items(lists.values(), span(lists.offsets()))
        }
        DataType::Map(..) => of_items(array.as_map().entries(), span(array.as_map().offsets())),
        DataType::FixedSizeList(..) => own_bytes(array.as_fixed_size_list().values()),
        DataType::Dictionary(..) => {
            let values = array.as_any_dictionary().values();
            own_bytes(array.as_any_dictionary().keys())
                + own_bytes(&values.slice(0, values.len().min(array.len())))
        }
        other => match other.primitive_width() {
            Some(width) => width * array.len(),
            None => array.to_data().get_slice_memory_size().unwrap_or(0),
        },
    }
}

pub(crate) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| own_bytes(column)).sum()
}

/// What [`compact`] does with the values of a dictionary array.
#[derive(Clone, Copy)]
pub(crate) enum Dictionaries {
    /// Keeps the dictionary, as DataFusion's joins do. An Arrow file allows only one per column.
    Shared,
    /// Drops unused values, for a spill file or other place where a batch has its own dictionary.
    Trimmed,
}

/// Copies the array if it keeps alive more than twice its own bytes, plus `slack`.
pub(crate) fn compact(
    array: &ArrayRef,
    slack: usize,
    dictionaries: Dictionaries,
) -> Result<ArrayRef> {
    if let (Some(coded), Dictionaries::Shared) = (array.as_any_dictionary_opt(), dictionaries) {
        return Ok(match is_tight(coded.keys(), slack) {
            true => Arc::clone(array),
            false => take(array, &UInt32Array::from_iter_values(0..array.len() as u32), None)?,
        });
    }
    if is_tight(array, slack) {
        return Ok(Arc::clone(array));
    }
    let plain = array.as_ref();
    Ok(downcast_dictionary_array! {
        plain => compact_dictionary(plain, slack)?,
        DataType::Utf8View => Arc::new(plain.as_string_view().gc()),
        DataType::BinaryView => Arc::new(plain.as_binary_view().gc()),
        other if other.is_nested() => {
            let copy = copy_array_data(&plain.to_data());
            let child = |data: &_| {
                Ok(compact(&make_array(Clone::clone(data)), slack, dictionaries)?.to_data())
            };
            let children = copy.child_data().iter().map(child).collect::<Result<_>>()?;
            make_array(copy.into_builder().child_data(children).build()?)
        },
        _ => make_array(copy_array_data(&plain.to_data())),
    })
}

fn is_tight(array: &dyn Array, slack: usize) -> bool {
    let kept = array.get_buffer_memory_size();
    kept <= slack || kept - slack <= 2 * own_bytes(array)
}

/// Gives each row its own dictionary value if that shortens the dictionary. The time that this
/// takes does not depend on the dictionary's length.
fn compact_dictionary<K: ArrowDictionaryKeyType>(
    array: &DictionaryArray<K>,
    slack: usize,
) -> Result<ArrayRef> {
    let fits_keys = K::Native::from_usize(array.len()).is_some();
    let (keys, values) = if fits_keys && array.values().len() > array.len() {
        let numbers = (0..array.len()).map(K::Native::usize_as).collect();
        let keys = PrimitiveArray::<K>::new(numbers, array.nulls().cloned());
        (keys, take(array.values(), array.keys(), None)?)
    } else {
        (copy_array_data(&array.keys().to_data()).into(), Arc::clone(array.values()))
    };
    Ok(Arc::new(DictionaryArray::try_new(keys, compact(&values, slack, Dictionaries::Trimmed)?)?))
}

pub(crate) fn map_columns(
    batch: &RecordBatch,
    change: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(change).collect::<Result<_>>()?;
    batch_of(batch.schema_ref(), columns, batch.num_rows())
}

/// Compacts every column and its dictionary, for a batch that is kept long or written to disk.
pub(crate) fn trimmed(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, |column| compact(column, 0, Dictionaries::Trimmed))
}

/// Unlike `RecordBatch::try_new`, this also makes a batch without columns.
pub(crate) fn batch_of(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// Concatenates the pieces into one batch, unless dictionary keys or offsets could overflow in it.
pub(crate) fn merged(pieces: Vec<RecordBatch>) -> Vec<RecordBatch> {
    let [first, _, ..] = &pieces[..] else { return pieces };
    match may_overflow(first.schema_ref()) {
        true => pieces,
        false => concat_batches(first.schema_ref(), &pieces).map_or(pieces, |whole| vec![whole]),
    }
}

/// Whether the schema has a dictionary with 8-bit or 16-bit keys. Arrow's `concat` panics if such
/// keys cannot number the values of all its inputs.
pub(crate) fn may_overflow(schema: &Schema) -> bool {
    schema.flattened_fields().into_iter().any(|field| match field.data_type() {
        DataType::Dictionary(key, _) => key.primitive_width().is_some_and(|width| width < 4),
        _ => false,
    })
}
