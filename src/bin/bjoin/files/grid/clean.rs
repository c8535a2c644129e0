//! Proves that DataFusion's parallel reader gets a large file right.
//!
//! That reader would take a late `007` for 7, and a row of separators for a row of NULLs. So the
//! columns' types become a regular expression, and every line has to match it.

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::utils::get_available_parallelism;
use datafusion::datasource::file_format::csv::CsvFormat;
use encoding_rs::UTF_8;
use parking_lot::Mutex;
use regex_automata::meta::Regex;

use super::delimited::Dialect;
use super::line_matcher::LineMatcher;
use super::notation::Notation;
use super::source::Source;
use super::table::Grid;
use super::typing::Reading;
use crate::files::listing::Listing;
use crate::files::location::Location;
use crate::files::options::ReadOptions;

const BLOCK_BYTES: u64 = 1 << 18;

const DATE: &str = "[0-9]{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12][0-9]|3[01])";
const FLOAT: &str = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})?|NaN|-?inf";

/// `None` unless every line is as plain as the columns' types assume.
pub(super) fn listing(grid: &Grid, location: &Location, options: &ReadOptions) -> Option<Listing> {
    let first = &grid.sources[0];
    let (dialect, has_header) = (first.dialect()?, first.layout.header.is_some());
    let Dialect { encoding, delimiter, quote } = dialect;
    let delimiter = delimiter.unwrap_or(',');
    let is_alike = |source: &Source| {
        let has_mark = source.file.start(3).is_ok_and(|start| start == "\u{feff}".as_bytes());
        source.dialect() == Some(dialect)
            && source.layout.header.is_some() == has_header
            && source.layout.lines_above == usize::from(has_header)
            && source.layout.header.as_ref().is_none_or(|row| row.width() == grid.columns.len())
            && (has_header || !has_mark)
    };
    let mut columns = grid.columns.iter().enumerate();
    let is_plain = location.can_be_listed()
        && encoding == UTF_8
        && quote.is_none_or(|quote| quote == '"')
        && ",;\t|".contains(delimiter)
        && !grid.trims
        && options.nulls.is_empty()
        && options.footer.unwrap_or(0) == 0
        && grid.sources.iter().all(is_alike)
        && columns.all(|(at, column)| column.positions.iter().all(|&place| place == Some(at)));
    if !is_plain {
        return None;
    }
    let grammar = Grammar::new(grid, delimiter, quote.is_some())?;
    if !grid.sources.iter().all(|source| grammar.accepts(source, has_header) == Some(true)) {
        return None;
    }
    let format = CsvFormat::default()
        .with_has_header(has_header)
        .with_delimiter(delimiter as u8)
        .with_file_compression_type(first.file.compression);
    let mut listing = Listing::of(location).ok()?;
    (listing.format, listing.schema) =
        (Some(Arc::new(format) as _), Some(Arc::clone(&grid.schema)));
    Some(listing)
}

/// For a block of whole lines, with a line break at each end.
struct Grammar {
    rows: LineMatcher,
    separators_only: Regex,
}

impl Grammar {
    fn new(grid: &Grid, delimiter: char, has_quotes: bool) -> Option<Self> {
        let delimiter = format!(r"\x{:02x}", delimiter as u8);
        let mut cells = vec![];
        for column in &grid.columns {
            let (bare, quoted) = match column.reading {
                Reading { data_type: DataType::Utf8, notation: None } => (
                    format!(r#" *(?:[^ "\x00\r\n{delimiter}][^\x00\r\n{delimiter}]*)?"#),
                    r#"(?:[^"\x00\r\n]|"")*"#.into(),
                ),
                ref reading => pattern(reading).map(|value| (value.clone(), value))?,
            };
            cells.push(if has_quotes {
                format!(r#"(?:{bare}|"(?:{quoted})?")?"#)
            } else {
                format!("(?:{bare})?")
            });
        }
        let blank = match cells.len() - 1 {
            0 => r"\n +\r?\n".into(),
            more => format!(r#"\n(?:""| +)?(?:{delimiter}(?:""| +)?){{{more}}}\r?\n"#),
        };
        Some(Self {
            rows: LineMatcher::new(&cells.join(&delimiter))?,
            separators_only: Regex::new(&blank).ok()?,
        })
    }

    fn accepts(&self, source: &Source, has_header: bool) -> Option<bool> {
        let (mut bytes, mut header) = (BufReader::new(source.file.open().ok()?), vec![]);
        if has_header {
            bytes.by_ref().take(BLOCK_BYTES).read_until(b'\n', &mut header).ok()?;
            if header.strip_suffix(b"\n")?.trim_ascii_end().contains(&b'\r') {
                return Some(false);
            }
        }
        let (bytes, is_clean) = (Mutex::new(bytes), AtomicBool::new(true));
        let check = || {
            let mut block = Vec::with_capacity(2 * BLOCK_BYTES as usize);
            while is_clean.load(Relaxed) {
                let read = next_block(&mut *bytes.lock(), &mut block);
                match read {
                    Ok(0) => break,
                    Ok(_)
                        if self.rows.matches_all(&block)
                            && !self.separators_only.is_match(&block) => {}
                    _ => is_clean.store(false, Relaxed),
                }
            }
        };
        let cores = get_available_parallelism();
        let helpers = (cores - 1).min((source.file.bytes / BLOCK_BYTES) as usize);
        std::thread::scope(|scope| {
            (0..helpers).for_each(|_| _ = scope.spawn(check));
            check();
        });
        Some(is_clean.into_inner())
    }
}

fn next_block(bytes: &mut impl BufRead, block: &mut Vec<u8>) -> std::io::Result<usize> {
    block.clear();
    block.push(b'\n');
    let length = bytes.take(BLOCK_BYTES).read_to_end(block)?;
    bytes.read_until(b'\n', block)?;
    block.push(b'\n');
    Ok(length)
}

/// The cells that both readers take for the same value.
fn pattern(Reading { data_type, notation }: &Reading) -> Option<String> {
    let moment = |digits: usize| {
        format!(
            r"{DATE}(?:[T ][0-9]{{2}}:[0-9]{{2}}:[0-9]{{2}}(?:\.[0-9]{{1,{digits}}})?(?:Z|[-+][0-9]{{2}}:[0-9]{{2}})?)?"
        )
    };
    Some(match (data_type, notation) {
        (DataType::Null, _) => String::new(),
        (DataType::Boolean, _) => "(?i-u:true|false)".into(),
        (DataType::Int64, _) => format!("-?(?:0|[1-9][0-9]{{0,17}}|{})", nineteen_digits()),
        (DataType::Decimal128(..), _) => "-?(?:0|[1-9][0-9]{0,37})".into(),
        (DataType::Date32, _) => DATE.into(),
        (DataType::Timestamp(TimeUnit::Nanosecond, _), _) => moment(9),
        (DataType::Timestamp(..), _) | (_, Some(Notation::DayFirst | Notation::MonthFirst)) => {
            moment(6)
        }
        (_, Some(Notation::DecimalComma)) => return None,
        (DataType::Float64, _) => FLOAT.into(),
        _ => r"-?[0-9]+(?:\.[0-9]+)?".into(),
    })
}

/// The numbers of 19 digits up to `i64::MAX`.
fn nineteen_digits() -> String {
    let most = i64::MAX.to_string();
    let smaller = most.bytes().enumerate().filter(|&(_, digit)| digit > b'0').map(|(at, digit)| {
        let lowest = u8::from(at == 0);
        format!("{}[{lowest}-{}][0-9]{{{}}}|", &most[..at], digit - b'1', most.len() - at - 1)
    });
    smaller.collect::<String>() + &most
}
