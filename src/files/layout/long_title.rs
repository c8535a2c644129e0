//! Finds a table below more text than the first rows show.

use std::collections::HashMap;

use super::row::{Row, SAMPLE_ROWS};

const MOST_LINES: usize = 10_000;
pub const USUAL_TITLE_ROWS: usize = 3;

/// Whether the first rows leave no doubt that the table has begun.
pub fn is_ruled_out(sample: &[Row]) -> bool {
    let widest = |rows: &[Row]| rows.iter().map(Row::extent).max();
    let top = &sample[..sample.len().min(USUAL_TITLE_ROWS + 1)];
    let is_split_alike =
        sample[top.len()..].iter().all(|row| row.width() > 1 || widest(top) == Some(1));
    // A header that names every column, above rows of values as wide as itself, is plain CSV.
    let is_rectangle = sample[0].width() > 1
        && sample[0].filled() == sample[0].width()
        && sample.iter().all(|row| row.width() == sample[0].width())
        && sample.iter().any(Row::has_value);
    is_rectangle
        || widest(top) == widest(sample)
            && is_split_alike
            && sample.last().is_some_and(Row::has_value)
}

/// The line of a header that is unlike the rows above it, and has rows of values below it.
pub fn header_line(rows: impl Iterator<Item = Row>) -> Option<usize> {
    let (mut counts, mut widest_with_values) = (HashMap::<usize, usize>::new(), 1);
    let (mut header, mut below, mut fitting) = (None::<(usize, Row)>, 0, 0);
    for (above, row) in rows.take(MOST_LINES + SAMPLE_ROWS).enumerate() {
        let (extent, has_value) = (row.extent(), row.has_value());
        let alike = counts.entry(extent).or_default();
        let is_new = *alike * 2 < above.max(1)
            && header.as_ref().is_none_or(|(_, known)| known.extent() != extent);
        *alike += 1;
        if has_value {
            widest_with_values = widest_with_values.max(extent);
        }
        if !has_value && is_new && extent > widest_with_values {
            (header, below, fitting) = (Some((above, row)), 0, 0);
        } else if let Some((_, header)) = &header {
            below += 1;
            fitting += usize::from(has_value && (extent..=row.width()).contains(&header.extent()));
            if fitting == SAMPLE_ROWS {
                break;
            }
        }
    }
    header
        .filter(|(above, _)| *above > USUAL_TITLE_ROWS && fitting * 2 > below)
        .map(|(_, header)| header.line)
}
