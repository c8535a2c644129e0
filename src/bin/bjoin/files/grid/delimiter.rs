//! Finds the character between cells.

use std::io::Read;

use csv_nose::Sniffer;
use datafusion::common::Result;

use super::SAMPLE_ROWS;
use super::delimited::{Dialect, Splitter};
use crate::files::encoding::decoded;
use crate::files::location::{File, Kind};

/// The least likely in text comes first.
const CANDIDATES: [char; 4] = ['\t', ';', ',', '|'];
const SAMPLE_BYTES: u64 = 1 << 14;

/// The delimiter that a first line such as `sep=;` declares to Excel.
pub(super) fn declared(file: &File, dialect: Dialect) -> Result<Option<char>> {
    let mut lines = Splitter::new(file, Dialect { delimiter: None, quote: None, ..dialect }, 0)?;
    let first = lines.next().and_then(Result::ok);
    Ok(first.and_then(|row| row.cell(0).trim_matches('"').strip_prefix("sep=")?.parse().ok()))
}

/// `None` for a file of one column.
pub(super) fn sniff(
    file: &File,
    kind: Kind,
    dialect: Dialect,
    skip: usize,
) -> Result<Option<char>> {
    if kind == Kind::Bed {
        return Ok(Some(if sample(file, dialect)?.contains(&b'\t') { '\t' } else { ' ' }));
    }
    let mut scored = vec![];
    for delimiter in CANDIDATES {
        let rows = Splitter::new(file, Dialect { delimiter: Some(delimiter), ..dialect }, skip)?;
        let rows = rows.map_while(Result::ok).filter(|row| !row.is_blank()).take(SAMPLE_ROWS);
        let score = score(&rows.map(|row| row.width()).collect::<Vec<_>>());
        scored.extend(score.map(|score| (score, delimiter)));
    }
    let best = scored.iter().map(|&(score, _)| score).max();
    scored.retain(|&(score, _)| Some(score) == best);
    if scored.len() > 1 {
        // The sniffer also weighs what the cells hold.
        let sniffed = Sniffer::new().sniff_bytes(&sample(file, dialect)?).ok();
        let sniffed = sniffed.map(|found| char::from(found.dialect.delimiter));
        scored.sort_by_key(|&(_, delimiter)| Some(delimiter) != sniffed);
    }
    Ok(scored.first().map(|&(_, delimiter)| delimiter))
}

fn sample(file: &File, dialect: Dialect) -> Result<Vec<u8>> {
    let mut sample = vec![];
    decoded(file.open()?, dialect.encoding).take(SAMPLE_BYTES).read_to_end(&mut sample)?;
    Ok(sample)
}

/// How many rows are split at all, and how many into the commonest number of cells.
fn score(widths: &[usize]) -> Option<(usize, usize)> {
    let below_title = &widths[widths.iter().position(|&width| width > 1)?..];
    let mut split: Vec<usize> = below_title.iter().copied().filter(|&width| width > 1).collect();
    split.sort_unstable();
    let commonest = split.chunk_by(usize::eq).map(<[usize]>::len).max()?;
    let is_table = widths[0] > 1 || split.len() > 1 && split.len() * 2 > below_title.len();
    is_table.then_some((split.len(), commonest))
}
