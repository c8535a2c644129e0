//! Measures the bytes of each row, for inputs whose rows are so wide that it matters.
//!
//! A row is copied once for each of its pairs. If it takes a megabyte, a batch of 8192 pairs takes
//! gigabytes. So where rows are wide, pairs are handled in *pieces* that are limited in bytes too.
//! Where no row is wide, no widths are stored and nothing is counted.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, MAX_INLINE_VIEW_LEN, OffsetSizeTrait};
use datafusion::arrow::datatypes::DataType;

use super::compact::own_bytes;
use crate::kernels::{longest_view, vectorised};
use crate::tuning::Threshold;

/// The most bytes of pairs that are handled at a time, unless a single pair has more.
pub(crate) const PIECE_BYTES: Threshold = Threshold::new(16 << 20, 512);
/// A row is wide from this size on. A default batch of narrower rows is about a piece at most.
const WIDE_BYTES: Threshold = Threshold::new(2048, 20);

/// Whether gathering rows of this type copies their values. Views and dictionaries only refer to
/// them.
pub(crate) fn is_copied(data_type: &DataType) -> bool {
    !matches!(data_type, DataType::Utf8View | DataType::BinaryView | DataType::Dictionary(..))
}

/// For each row of one side, the bytes that a pair copies of it. A field is `None` if no row is
/// wide in the columns that it counts.
pub(crate) struct Widths {
    /// Counts the columns that the condition reads, which are copied for every candidate pair.
    pub candidates: Option<Vec<usize>>,
    /// Counts all the columns, which are copied for every match.
    pub matches: Option<Vec<usize>>,
}

impl Widths {
    /// Each column comes as its chunks, with whether the condition reads it.
    pub fn of<'a>(columns: impl Iterator<Item = (&'a [ArrayRef], bool)>, rows: usize) -> Self {
        let (mut all, mut checked) = (vec![], vec![]);
        for (chunks, is_checked) in columns {
            all.push(chunks);
            checked.extend(is_checked.then_some(chunks));
        }
        let matches = wide_rows(&all, rows);
        Self { candidates: matches.as_ref().and_then(|_| wide_rows(&checked, rows)), matches }
    }

    pub fn bytes(&self) -> usize {
        self.candidates.iter().chain(&self.matches).map(|own| size_of_val(&own[..])).sum()
    }
}

/// Sums each row's bytes over the columns, or returns `None` if no row can be wide. The chunks of
/// each column have `rows` rows in all.
fn wide_rows(columns: &[&[ArrayRef]], rows: usize) -> Option<Vec<usize>> {
    let may_be_wide = |widest: fn(&dyn Array) -> usize| {
        let of_column = |chunks: &&[ArrayRef]| chunks.iter().map(|chunk| widest(chunk)).max();
        columns.iter().filter_map(of_column).sum::<usize>() >= WIDE_BYTES.get()
    };
    if !may_be_wide(widest_at_most) || !may_be_wide(widest) {
        return None;
    }
    let mut widths = vec![0; rows];
    for chunks in columns {
        let mut own = widths.iter_mut();
        for chunk in *chunks {
            for_each_width(chunk, &mut |width| {
                own.next().into_iter().for_each(|sum| *sum += width)
            });
        }
    }
    Some(widths)
}

fn widest(array: &dyn Array) -> usize {
    if let Some(texts) = array.as_string_view_opt() {
        return longest_view(texts.views()) as usize;
    }
    if let Some(texts) = array.as_string_opt::<i32>() {
        return longest(texts.offsets());
    }
    let mut widest = 0;
    for_each_width(array, &mut |width| widest = width.max(widest));
    widest
}

fn longest(offsets: &[i32]) -> usize {
    vectorised(
        #[inline(always)]
        || offsets.iter().zip(&offsets[1..]).fold(0, |most, (start, end)| most.max(end - start)),
    ) as usize
}

/// A quick upper bound on [`widest`], as far as [`WIDE_BYTES`]. For string views it reads only the
/// sizes of the buffers, and for lists it takes every item to be the widest.
fn widest_at_most(array: &dyn Array) -> usize {
    if let Some(texts) = array.as_string_view_opt() {
        let buffers = texts.data_buffers().iter().map(|own| own.len());
        return buffers.fold(MAX_INLINE_VIEW_LEN as usize, usize::max);
    }
    let Some(lists) = array.as_list_opt::<i32>() else { return widest(array) };
    let (first, end) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
    let items = lists.values().slice(first, end - first);
    let of_item =
        items.data_type().primitive_width().unwrap_or_else(|| widest_at_most(&items).max(1));
    of_item.saturating_mul(longest(lists.offsets())).min(WIDE_BYTES.get())
}

/// Visits the width of every row, or of none if the type has a small fixed width.
fn for_each_width(array: &dyn Array, visit: &mut impl FnMut(usize)) {
    fn lengths(offsets: &[impl OffsetSizeTrait]) -> impl Iterator<Item = usize> {
        offsets.iter().zip(&offsets[1..]).map(|(start, end)| end.as_usize() - start.as_usize())
    }
    match array.data_type() {
        DataType::Utf8 => lengths(array.as_string::<i32>().offsets()).for_each(visit),
        DataType::LargeUtf8 => lengths(array.as_string::<i64>().offsets()).for_each(visit),
        DataType::Binary => lengths(array.as_binary::<i32>().offsets()).for_each(visit),
        DataType::LargeBinary => lengths(array.as_binary::<i64>().offsets()).for_each(visit),
        DataType::Utf8View => array.as_string_view().lengths().for_each(|len| visit(len as usize)),
        DataType::BinaryView => {
            array.as_binary_view().lengths().for_each(|len| visit(len as usize))
        }
        other if other.is_primitive() || *other == DataType::Boolean => {}
        _ => of_container(array).into_iter().for_each(visit),
    }
}

fn of_container(array: &dyn Array) -> Vec<usize> {
    fn of_lists(items: &dyn Array, offsets: impl Iterator<Item = usize>) -> Vec<usize> {
        let offsets: Vec<usize> = offsets.collect();
        let (first, end) = (offsets[0], offsets[offsets.len() - 1]);
        let ranges = offsets.windows(2).map(|ends| ends[0] - first..ends[1] - first);
        match items.data_type().primitive_width() {
            Some(width) => ranges.map(|range| range.len() * width).collect(),
            None => {
                let widths = widths(&items.slice(first, end - first));
                ranges.map(|range| widths[range].iter().sum()).collect()
            }
        }
    }
    let rows = array.len();
    match array.data_type() {
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            of_lists(lists.values(), lists.offsets().iter().map(|&at| at as usize))
        }
        DataType::LargeList(_) => {
            let lists = array.as_list::<i64>();
            of_lists(lists.values(), lists.offsets().iter().map(|&at| at as usize))
        }
        DataType::Map(..) => of_lists(
            array.as_map().entries(),
            array.as_map().offsets().iter().map(|&at| at as usize),
        ),
        &DataType::FixedSizeList(_, len) => {
            of_lists(array.as_fixed_size_list().values(), (0..=rows).map(|row| row * len as usize))
        }
        DataType::Struct(_) => {
            array.as_struct().columns().iter().fold(vec![0; rows], |sums, field| {
                sums.into_iter().zip(widths(field)).map(|(sum, own)| sum + own).collect()
            })
        }
        DataType::Dictionary(_, values) if values.is_primitive() => vec![0; rows],
        DataType::Dictionary(..) => {
            // The dictionary may be far longer than the batch, so only the values in use are read.
            let coded = array.as_any_dictionary();
            if coded.values().is_empty() {
                return vec![0; rows];
            }
            let (values, keys) = (coded.values(), coded.normalized_keys().into_iter());
            match (values.as_string_opt::<i32>(), values.as_string_view_opt()) {
                (Some(texts), _) => keys.map(|key| texts.value(key).len()).collect(),
                (_, Some(texts)) => keys.map(|key| texts.value(key).len()).collect(),
                _ => keys.map(|key| own_bytes(&values.slice(key, 1))).collect(),
            }
        }
        _ => vec![own_bytes(array) / rows.max(1); rows],
    }
}

fn widths(array: &dyn Array) -> Vec<usize> {
    let mut widths = Vec::with_capacity(array.len());
    for_each_width(array, &mut |width| widths.push(width));
    widths.resize(array.len(), array.data_type().primitive_width().unwrap_or(1));
    widths
}
