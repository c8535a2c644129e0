//! Selects the top k for many rows at once, from a flat list of entries that each belong to a row.
//!
//! A counting sort groups the entries by row, and a quickselect finds each row's first k. A dense
//! rank needs a full sort instead, and k = 1 without ties needs only one pass. Where it can, a
//! single key is compared as a *word*, a 64-bit normalized key that orders as the value does.
//!
//! ```text
//! rows  0 1 0 0 1
//! keys  7 4 2 5 9      with k = 1, entries 2 and 1 are kept
//! ```

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::{LexicographicalComparator, SortColumn};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalSortExpr;

use crate::exec::compact::own_bytes;
use crate::exec::reduction::request::{Ranking, TopK};
use crate::kernels::{GroupOffsets, ordered_words};
use crate::tuning::Threshold;

/// Keys that are longer on average are compared in place, not copied to Arrow's row format.
const MAX_ENCODED_BYTES: Threshold = Threshold::new(64, 12);

/// Returns the indices of the entries to keep, ordered by row but not sorted within a row. `rows`
/// has the row of each entry, which must be below `row_count`.
pub(crate) fn select(
    top_k: &TopK,
    rows: &[u32],
    row_count: usize,
    keys: &[ArrayRef],
) -> Result<Vec<u32>> {
    if keys.is_empty() {
        return Ok(select_by(top_k, rows, row_count, |_, _| Ordering::Equal));
    }
    if let [key] = keys
        && let Some(mut words) = ordered_words(key)?
    {
        if top_k.order[0].options.descending {
            words.iter_mut().for_each(|word| *word = !*word);
        }
        return Ok(select_by(top_k, rows, row_count, |one, other| {
            words[one as usize].cmp(&words[other as usize])
        }));
    }
    if keys.iter().map(|key| own_bytes(key)).sum::<usize>() > MAX_ENCODED_BYTES.get() * rows.len() {
        let column = |(key, order): (&ArrayRef, &PhysicalSortExpr)| SortColumn {
            values: Arc::clone(key),
            options: Some(order.options),
        };
        let keys = LexicographicalComparator::try_new(&Vec::from_iter(
            keys.iter().zip(&top_k.order).map(column),
        ))?;
        return Ok(select_by(top_k, rows, row_count, |one, other| match one == other {
            true => Ordering::Equal,
            false => keys.compare(one as usize, other as usize),
        }));
    }
    let fields = keys
        .iter()
        .zip(&top_k.order)
        .map(|(key, order)| SortField::new_with_options(key.data_type().clone(), order.options));
    let keys = RowConverter::new(fields.collect())?.convert_columns(keys)?;
    Ok(select_by(top_k, rows, row_count, |one, other| {
        keys.row(one as usize).cmp(&keys.row(other as usize))
    }))
}

fn select_by(
    top_k: &TopK,
    rows: &[u32],
    row_count: usize,
    compare: impl Fn(u32, u32) -> Ordering,
) -> Vec<u32> {
    const NONE: u32 = u32::MAX;
    if top_k.count == 1 && top_k.ranking == Ranking::RowNumber {
        let mut firsts = vec![NONE; row_count];
        for (&row, entry) in rows.iter().zip(0..) {
            let first = &mut firsts[row as usize];
            let known = select_unpredictable(*first == NONE, entry, *first);
            *first = select_unpredictable(compare(entry, known).is_lt(), entry, known);
        }
        firsts.retain(|&first| first != NONE);
        return firsts;
    }
    let (sizes, mut by_row, mut kept) = (GroupOffsets::sizes(rows, row_count), vec![], vec![]);
    GroupOffsets::with_sizes(rows, sizes.clone(), &mut by_row);
    let mut rest = by_row.as_mut_slice();
    for own in sizes.into_iter().filter_map(|size| rest.split_off_mut(..size as usize)) {
        if own.len() <= top_k.count {
            kept.extend_from_slice(own);
        } else if top_k.ranking == Ranking::DenseRank {
            own.sort_unstable_by(|&one, &other| compare(one, other));
            kept.extend(
                own.chunk_by(|&one, &other| compare(one, other).is_eq())
                    .take(top_k.count)
                    .flatten(),
            );
        } else {
            let (before, &mut last, after) =
                own.select_nth_unstable_by(top_k.count - 1, |&one, &other| compare(one, other));
            let ties = after
                .iter()
                .filter(|&&entry| top_k.ranking == Ranking::Rank && compare(entry, last).is_eq());
            kept.extend(before.iter().chain([&last]).chain(ties));
        }
    }
    kept
}
