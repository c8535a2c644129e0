//! Numbers the groups of equal keys when there are many build rows but few distinct keys.
//!
//! A hash table sized for all rows would be large and mostly empty. Instead, a sample of the rows
//! finds most of the keys, and every row looks its key up in a small table of those. The rows that
//! miss are then added in a second table, in which the known keys keep their numbers.

use std::slice::from_ref;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use super::columns::KeyColumn;
use super::table::{CROWDED, KeyTable};
use crate::kernels::{NO_GROUP, Workers};
use crate::tuning::{ShortCut, Threshold};

const SAMPLE_ROWS: Threshold = Threshold::new(1 << 14, 32);
/// With fewer rows, the sample would cost more than it can save.
const LEAST_ROWS: Threshold = Threshold::new(1 << 17, 32);

/// The chunks of one key column, and whether its values fit in 64-bit words.
pub(crate) type Chunked = (Vec<ArrayRef>, bool);

/// Does what [`KeyTable::build`] does. Returns `None` and leaves `groups` unchanged if the rows are
/// few or the sample has many distinct keys.
pub(crate) fn table_of_few_keys(
    columns: &[Chunked],
    groups: &mut [u32],
    workers: &Workers,
) -> Result<Option<KeyTable>> {
    if groups.len() < LEAST_ROWS.get() {
        return Ok(None);
    }
    let mut ends = vec![0];
    columns[0].0.iter().for_each(|chunk| ends.push(ends[ends.len() - 1] + chunk.len() as u32));
    let some = (0..groups.len() as u32).step_by((groups.len() / SAMPLE_ROWS.get()) | 1);
    let sample: Vec<u32> = some.filter(|&row| groups[row as usize] != NO_GROUP).collect();
    if sample.is_empty() {
        return Ok(None);
    }
    let (_, numbers) = table_of(columns, &ends, &sample, workers)?;
    let firsts = sample.iter().zip(numbers).zip(0..).filter(|&((_, number), at)| number == at);
    let known: Vec<u32> = firsts.map(|((&row, _), _)| row).collect();
    if known.len() * CROWDED > sample.len() || !ShortCut::SampledKeys.is_taken() {
        return Ok(None);
    }

    let (table, mut rest) = (table_of(columns, &ends, &known, workers)?.0, &mut *groups);
    let pieces =
        ends.windows(2).filter_map(|ends| rest.split_off_mut(..(ends[1] - ends[0]) as usize));
    let missed =
        workers.map(pieces.enumerate().collect(), &|(nth, groups): (usize, &mut [u32]), _| {
            let keys = columns
                .iter()
                .map(|(chunks, as_words)| KeyColumn::new(from_ref(&chunks[nth]), *as_words));
            let before = groups.to_vec();
            table.look_up(&keys.collect::<Result<Vec<_>>>()?, groups);
            let is_missed = |&at: &usize| groups[at] == NO_GROUP && before[at] != NO_GROUP;
            Ok(Vec::from_iter((0..groups.len()).filter(is_missed).map(|at| ends[nth] + at as u32)))
        })?;
    let missed = missed.concat();
    if missed.is_empty() {
        return Ok(Some(table));
    }
    // The known keys come first and no missed row has one of them, so they keep their numbers.
    let (table, numbers) = table_of(columns, &ends, &[&known[..], &missed].concat(), workers)?;
    missed
        .iter()
        .zip(&numbers[known.len()..])
        .for_each(|(&row, &number)| groups[row as usize] = number);
    Ok(Some(table))
}

/// Builds a table of the given rows, and returns their numbers in it. `ends` has the first row of
/// each chunk, then the end of the last.
fn table_of(
    columns: &[Chunked],
    ends: &[u32],
    rows: &[u32],
    workers: &Workers,
) -> Result<(KeyTable, Vec<u32>)> {
    let (mut rest, mut pieces) = (rows, vec![]);
    while let Some(&first) = rest.first() {
        let nth = ends.partition_point(|&end| end <= first) - 1;
        let within = rest.iter().take_while(|row| (ends[nth]..ends[nth + 1]).contains(row));
        let places = UInt32Array::from_iter_values(within.map(|row| row - ends[nth]));
        rest = &rest[places.len()..];
        pieces.push((nth, places));
    }
    let mut numbers = Vec::from_iter(0..rows.len() as u32);
    let key = |(chunks, as_words): &Chunked| {
        let taken = pieces.iter().map(|(nth, places)| take(&chunks[*nth], places, None));
        // `KeyColumn::take` copies the strings, which frees the table from the other rows' buffers.
        KeyColumn::new(&taken.collect::<Result<Vec<_>, _>>()?, *as_words)?.take(&numbers)
    };
    let keys = columns.iter().map(key).collect::<Result<_>>()?;
    Ok((KeyTable::of_rows(keys, &mut numbers, workers)?, numbers))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::StringViewArray;
    use hashbrown::HashMap;

    use super::*;

    #[test]
    fn rows_share_a_number_exactly_where_they_share_a_key() {
        let key = |row: usize| match row % 1009 {
            5 => Some(format!("a key that few rows have: {}", row / 4000)),
            6 => None,
            _ => Some((row / 3000).to_string()),
        };
        let chunk = |rows: &[usize]| {
            Arc::new(StringViewArray::from_iter(rows.iter().map(|&row| key(row)))) as ArrayRef
        };
        let rows = Vec::from_iter(0..LEAST_ROWS.get() + 77);
        let is_live = |row: usize| row % 50 != 3;
        let mut groups =
            Vec::from_iter(rows.iter().map(|&row| if is_live(row) { 0 } else { NO_GROUP }));
        let columns = [(rows.chunks(5000).map(chunk).collect(), false)];
        let table = table_of_few_keys(&columns, &mut groups, &Workers::new(2)).unwrap().unwrap();

        let mut looked_up = vec![0; rows.len()];
        table.look_up(&[KeyColumn::new(&columns[0].0, false).unwrap()], &mut looked_up);
        let mut keys = HashMap::new();
        for row in rows {
            assert_eq!(groups[row], if is_live(row) { looked_up[row] } else { NO_GROUP });
            assert!(!is_live(row) || *keys.entry(groups[row]).or_insert(key(row)) == key(row));
        }
        assert!(keys.keys().all(|&number| (number as usize) < table.rows));
    }
}
