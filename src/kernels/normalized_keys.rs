//! Normalized keys: brings keys of every type into one of two forms that compare as DataFusion's
//! operators compare the values, so that the indexes need no code for each type.
//!
//! A *word* is a `u64`. Unsigned integers are their own words, signed ones have their sign bit
//! flipped, and floats are mapped to IEEE 754's total order, with the two zeros made equal where
//! DataFusion does so. Keys that do not fit in a word become byte strings: strings and binaries as
//! they are, and other types in Arrow's row format.
//!
//! Neither form marks NULLs reliably, so callers find them with [`for_each_null`]. A column is
//! often given as `chunks`, one array for each batch.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, NullArray, StringViewArray, UInt32Array,
};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, IntervalUnit};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, internal_err};

use super::native::simd::{map_onto, vectorised};
use crate::compat::{NESTED_ZEROS_ARE_EQUAL, as_compared};

const SIGN: u64 = 1 << 63;

/// Maps a word to an `i64` in the same order, because AVX2 compares only signed numbers.
#[inline(always)]
pub(crate) const fn signed(word: u64) -> i64 {
    (word ^ SIGN) as i64
}

/// Turns the bits of an `f64` into an integer in IEEE 754's total order, and back again.
#[inline(always)]
pub(crate) const fn total_order(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The type of the values, whether or not they are in a dictionary.
pub(crate) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        plain => plain,
    }
}

/// Whether keys of this type can be used in an inequality.
pub(crate) fn is_ordered(data_type: &DataType) -> bool {
    let values = value_type(data_type);
    values.is_primitive()
        || values.is_string()
        || values.is_binary()
        || *values == DataType::Boolean
}

/// Whether keys of this type can be used in an equality.
pub(crate) fn is_hashable(data_type: &DataType) -> bool {
    let is_container = matches!(
        data_type,
        DataType::List(_)
            | DataType::LargeList(_)
            | DataType::FixedSizeList(..)
            | DataType::Struct(_)
    );
    is_ordered(data_type)
        || is_container && RowConverter::supports_fields(&[SortField::new(data_type.clone())])
}

fn without_dictionary(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(cast(array, value_type(array.data_type()))?)
}

/// Whether every key of this type has a word. Decimals beyond the range of `i64` are clamped to the
/// two extreme words, so [`fit_words`] must check their values.
pub(crate) fn is_narrow(data_type: &DataType) -> bool {
    match value_type(data_type) {
        DataType::Boolean | DataType::Decimal128(..) => true,
        DataType::Interval(IntervalUnit::DayTime) => false,
        other => other.primitive_width().is_some_and(|width| width <= 8),
    }
}

/// Whether words distinguish these build keys from each other and from any different probe key.
pub(crate) fn fit_words(chunks: &[ArrayRef]) -> Result<bool> {
    if let DataType::Decimal128(..) = value_type(chunks[0].data_type()) {
        let inside = i128::from(i64::MIN + 1)..i128::from(i64::MAX);
        for chunk in chunks {
            let plain = without_dictionary(chunk)?;
            let mut values = plain.as_primitive::<Decimal128Type>().iter().flatten();
            if !values.all(|value| inside.contains(&value)) {
                return Ok(false);
            }
        }
    }
    Ok(is_narrow(chunks[0].data_type()))
}

/// Appends `last(word)` for the word of each key. The word of a NULL is arbitrary.
fn append_words(
    array: &ArrayRef,
    out: &mut Vec<u64>,
    last: impl Fn(u64) -> u64 + Copy,
) -> Result<()> {
    // DataFusion treats the two zeros as equal, though not every release does in a dictionary.
    let fold_zeros = array.data_type().is_floating() || NESTED_ZEROS_ARE_EQUAL;
    let array = without_dictionary(array)?;
    let of_signed = |value: i64| value as u64 ^ SIGN;
    let float = move |bits: i64, magnitude: i64| {
        let bits = if fold_zeros & (bits == !magnitude) { 0 } else { bits };
        of_signed(bits ^ ((bits >> 63) & magnitude))
    };
    match (array.data_type(), array.data_type().primitive_width()) {
        (DataType::Boolean, _) => {
            out.extend(array.as_boolean().values().iter().map(u64::from).map(last))
        }
        (DataType::UInt8, _) => append(&array, out, last, |value: u8| value.into()),
        (DataType::UInt16, _) => append(&array, out, last, |value: u16| value.into()),
        (DataType::UInt32, _) => append(&array, out, last, |value: u32| value.into()),
        (DataType::UInt64, _) => append(&array, out, last, |value: u64| value),
        (DataType::Float16, _) => {
            append(&array, out, last, move |bits: i16| float(bits.into(), i16::MAX.into()))
        }
        (DataType::Float32, _) => {
            append(&array, out, last, move |bits: i32| float(bits.into(), i32::MAX.into()))
        }
        (DataType::Float64, _) => append(&array, out, last, move |bits: i64| float(bits, i64::MAX)),
        (DataType::Decimal128(..), _) => append(&array, out, last, |value: i128| {
            of_signed(value.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
        }),
        (_, Some(1)) => append(&array, out, last, |value: i8| of_signed(value.into())),
        (_, Some(2)) => append(&array, out, last, |value: i16| of_signed(value.into())),
        (_, Some(4)) => append(&array, out, last, |value: i32| of_signed(value.into())),
        (_, Some(8)) => append(&array, out, last, of_signed),
        (other, _) => return internal_err!("a key of type {other} does not fit in a word"),
    }
    Ok(())
}

fn append<T: ArrowNativeType>(
    array: &ArrayRef,
    out: &mut Vec<u64>,
    last: impl Fn(u64) -> u64,
    word: impl Fn(T) -> u64,
) {
    map_onto(&native_values(array), out, move |value| last(word(value)));
}

/// The stored values of a primitive array, whatever its logical type.
pub(crate) fn native_values<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// The words of the keys, clamped to `low..=high`, plus `offset` with wrapping.
pub(crate) fn clamped_words(
    keys: &ArrayRef,
    [low, high]: [u64; 2],
    offset: u64,
) -> Result<Vec<u64>> {
    let (mut words, [low, high]) = (vec![], [low, high].map(signed));
    append_words(keys, &mut words, move |word| {
        (signed(word).max(low).min(high) as u64).wrapping_add(offset ^ SIGN)
    })?;
    Ok(words)
}

/// The least and the greatest word of the keys that are not NULL, if there are any.
pub(crate) fn valid_ends(keys: &ArrayRef) -> Result<Option<[u64; 2]>> {
    let mut valid = words(std::slice::from_ref(keys))?;
    if let Some(nulls) = keys.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
        valid = nulls.valid_indices().map(|row| valid[row]).collect();
    }
    let (least, span) = extent(&valid);
    Ok((!valid.is_empty()).then_some([least, least + span]))
}

pub(crate) fn words(chunks: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut words = Vec::with_capacity(chunks.iter().map(|chunk| chunk.len()).sum());
    for chunk in chunks {
        append_words(chunk, &mut words, |word| word)?;
    }
    Ok(words)
}

/// The words of the keys, or `None` if the keys do not fit in words or one of them is NULL.
pub(crate) fn ordered_words(keys: &ArrayRef) -> Result<Option<Vec<u64>>> {
    let keys = std::slice::from_ref(keys);
    (keys[0].logical_null_count() == 0 && fit_words(keys)?).then(|| words(keys)).transpose()
}

/// Calls `visit` with the number of each NULL row, counted through all chunks.
pub(crate) fn for_each_null(chunks: &[ArrayRef], mut visit: impl FnMut(usize)) {
    let mut first_row = 0;
    for chunk in chunks {
        if let Some(nulls) = chunk.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| visit(first_row + row));
        }
        first_row += chunk.len();
    }
}

/// The keys as byte strings. Strings are viewed, not copied.
pub(crate) fn byte_strings(chunks: &[ArrayRef]) -> Result<BinaryViewArray> {
    let viewed = concat_converted(chunks, |plain| {
        let data_type = plain.data_type();
        if data_type.is_string() {
            return Ok(Arc::new(
                cast(plain, &DataType::Utf8View)?.as_string_view().clone().to_binary_view(),
            ));
        }
        if data_type.is_binary() {
            return Ok(cast(plain, &DataType::BinaryView)?);
        }
        let converter = RowConverter::new(vec![SortField::new(data_type.clone())])?;
        let rows = converter.convert_columns(&[as_compared(plain)])?;
        Ok(cast(&rows.try_into_binary()?, &DataType::BinaryView)?)
    })?;
    Ok(viewed.as_binary_view().clone())
}

/// The length of the longest string that these Arrow views stand for.
pub(crate) fn longest_view(views: &[u128]) -> u32 {
    vectorised(
        #[inline(always)]
        || views.iter().fold(0, |longest, &view| longest.max(view as u32)),
    )
}

pub(crate) fn strings(chunks: &[ArrayRef]) -> Result<StringViewArray> {
    let viewed = concat_converted(chunks, |plain| Ok(cast(plain, &DataType::Utf8View)?))?;
    Ok(viewed.as_string_view().clone())
}

fn concat_converted(
    chunks: &[ArrayRef],
    convert: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let converted: Vec<ArrayRef> =
        chunks.iter().map(|chunk| convert(&without_dictionary(chunk)?)).collect::<Result<_>>()?;
    Ok(concat(&converted.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}

/// The least word, and the distance to the greatest.
pub(crate) fn extent(words: &[u64]) -> (u64, u64) {
    let (least, greatest) = vectorised(
        #[inline(always)]
        || {
            let (mut least, mut greatest) = (u64::MAX, 0);
            for &word in words {
                (least, greatest) = (word.min(least), word.max(greatest));
            }
            (least.min(greatest), greatest)
        },
    );
    (least, greatest - least)
}

/// The evaluated keys of some rows of one side. An `IndexSpec` names them by their column numbers.
#[derive(Clone)]
pub(crate) struct KeyBatch {
    pub rows: usize,
    pub columns: Vec<ArrayRef>,
}

impl KeyBatch {
    /// A batch in which every key is a `NullArray`, until the caller fills it in.
    pub fn unevaluated(rows: usize, width: usize) -> Self {
        Self { rows, columns: vec![Arc::new(NullArray::new(rows)) as ArrayRef; width] }
    }

    /// Some rows of the keys with these numbers. The other keys are left unevaluated.
    pub fn take(&self, keys: &[usize], rows: &UInt32Array) -> Result<Self> {
        let mut taken = Self::unevaluated(rows.len(), self.columns.len());
        for &key in keys {
            taken.columns[key] = take(&self.columns[key], rows, None)?;
        }
        Ok(taken)
    }
}
