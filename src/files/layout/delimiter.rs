//! Finds the character between cells.

use csv_nose::Sniffer;
use datafusion::common::{DataFusionError, Result};

use super::delimited::{Dialect, Splitter};
use super::row::{Row, SAMPLE_ROWS};
use crate::files::format::Kind;
use crate::files::locate::file::File;
use crate::files::values::notation::Notation;

/// The least likely in text comes first.
pub const CANDIDATES: [char; 4] = ['\t', ';', ',', '|'];
const SAMPLE_BYTES: usize = 1 << 14;

/// The delimiter that a first line such as `sep=;` declares to Excel.
pub fn declared(file: &File, dialect: Dialect) -> Result<Option<char>> {
    let mut lines = Splitter::new(file, dialect.of_lines(), 0)?;
    let first = lines.next().and_then(Result::ok);
    Ok(first.and_then(|row| row.cell(0).trim_matches('"').strip_prefix("sep=")?.parse().ok()))
}

/// `None` for a file of one column.
pub fn sniff(file: &File, kind: Kind, dialect: Dialect, skip: usize) -> Result<Option<char>> {
    let (mut scored, mut too_wide) = (vec![], None);
    for delimiter in CANDIDATES {
        let dialect = Dialect { delimiter: Some(delimiter), ..dialect };
        // A quote that is never closed is reported once the delimiter is known.
        let rows = first_rows(file, dialect, skip)
            .or_else(|_| first_rows(file, Dialect { quote: None, ..dialect }, skip));
        let rows = rows.unwrap_or_else(|cause| {
            if matches!(cause, DataFusionError::ResourcesExhausted(_)) {
                too_wide = Some(cause);
            }
            vec![]
        });
        let Some(score) = score(&rows, dialect) else { continue };
        if matches!((kind, delimiter), (Kind::Tsv, '\t') | (Kind::Psv, '|')) {
            return Ok(Some(delimiter));
        }
        scored.push((score, delimiter));
    }
    if let (Some(cause), []) = (too_wide, &scored[..]) {
        return Err(cause);
    }
    let best = scored.iter().map(|&(score, _)| score).max();
    scored.retain(|&(score, _)| Some(score) == best);
    // Commas in a file of tab-separated values are text, unless every row has as many.
    if kind == Kind::Tsv && best.is_some_and(|(_, split, commonest)| commonest < split) {
        return Ok(None);
    }
    if matches!(scored[..], [(_, ';'), (_, ',')]) {
        let rows =
            first_rows(file, Dialect { delimiter: Some(';'), ..dialect }, skip).unwrap_or_default();
        let mut with_commas = rows.iter().flat_map(Row::cells).filter(|cell| cell.contains(','));
        if with_commas.all(|cell| Notation::DecimalComma.read(cell).is_some()) {
            return Ok(Some(';'));
        }
    }
    if scored.len() > 1 {
        // The sniffer also weighs what the cells hold.
        let sniffed = Sniffer::new().sniff_bytes(&sample(file, dialect, skip)?).ok();
        let sniffed = sniffed.map(|found| char::from(found.dialect.delimiter));
        scored.sort_by_key(|&(_, delimiter)| Some(delimiter) != sniffed);
    }
    Ok(scored.first().map(|&(_, delimiter)| delimiter))
}

/// Whether its quotes make more sense if a backslash protects them.
pub fn has_escapes(file: &File, dialect: Dialect, skip: usize) -> Result<bool> {
    let Some(quote) = dialect.quote else { return Ok(false) };
    let faults = |has_escapes| {
        let rows = first_rows(file, Dialect { has_escapes, ..dialect }, skip).ok()?;
        let width = rows.first()?.width();
        Some(
            rows.iter()
                .filter(|row| row.width() != width || is_cut_in_quotes(row, dialect))
                .count(),
        )
    };
    let is_escape = |pair: &[u8]| pair == [b'\\', quote as u8];
    Ok(sample(file, dialect, skip)?.windows(2).any(is_escape)
        && !(faults(false) == Some(0) && doubles_its_quotes(file, dialect, skip)?)
        && faults(true).is_some_and(|with| faults(false).is_none_or(|without| with <= without)))
}

fn doubles_its_quotes(file: &File, dialect: Dialect, skip: usize) -> Result<bool> {
    let mut rows = Splitter::new(file, Dialect { has_escapes: false, ..dialect }, skip)?;
    Ok(rows.by_ref().take(SAMPLE_ROWS).all(|row| row.is_ok()) && !rows.has_stray_quote)
}

fn first_rows(file: &File, dialect: Dialect, skip: usize) -> Result<Vec<Row>> {
    let rows = Splitter::new(file, dialect, skip)?;
    rows.filter(|row| !row.as_ref().is_ok_and(Row::is_blank)).take(SAMPLE_ROWS).collect()
}

fn sample(file: &File, dialect: Dialect, skip: usize) -> Result<Vec<u8>> {
    let mut sample = vec![];
    for line in Splitter::new(file, dialect.of_lines(), skip)?.map_while(Result::ok) {
        sample.extend(line.cell(0).bytes().chain([b'\n']));
        if sample.len() >= SAMPLE_BYTES {
            break;
        }
    }
    sample.truncate(SAMPLE_BYTES);
    Ok(sample)
}

/// Whether a quote opens in one cell and closes in another.
fn is_cut_in_quotes(row: &Row, dialect: Dialect) -> bool {
    let is_open = |&at: &usize| {
        !row.is_quoted(at)
            && row.cell(at).matches(|next| Some(next) == dialect.quote).count() % 2 == 1
    };
    (0..row.width()).filter(is_open).count() > 1
}

/// How many rows are split outside quotes, how many at all, and how many into the commonest number of cells.
fn score(rows: &[Row], dialect: Dialect) -> Option<(usize, usize, usize)> {
    let below_title = &rows[rows.iter().position(|row| row.width() > 1)?..];
    let split = below_title.iter().filter(|row| row.width() > 1);
    let sound = split.clone().filter(|row| !is_cut_in_quotes(row, dialect)).count();
    let mut widths: Vec<usize> = split.map(Row::width).collect();
    widths.sort_unstable();
    let commonest = widths.chunk_by(usize::eq).map(<[usize]>::len).max()?;
    let is_table = rows[0].width() > 1 || widths.len() > 1 && widths.len() * 2 > below_title.len();
    is_table.then_some((sound, widths.len(), commonest))
}
