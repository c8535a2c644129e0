//! Proves that DataFusion's parallel reader gets a large file right.
//!
//! That reader would take a late `007` for 7, and a row of separators for a row of NULLs. So the
//! columns' types become a regular expression, and every line has to match it.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::utils::get_available_parallelism;
use encoding_rs::UTF_8;
use parking_lot::Mutex;

use super::foreign::conversion;
use super::grammar::Grammar;
use super::listing::{Format, Listing};
use crate::files::layout::delimited::{Dialect, Splitter};
use crate::files::layout::oddities::Oddities;
use crate::files::layout::source::Source;
use crate::files::locate::location::Location;
use crate::files::options::ReadOptions;
use crate::files::types::grid::Grid;

const BLOCK_BYTES: u64 = 1 << 18;

pub struct Clean {
    pub listing: Listing,
    /// The warnings about last rows, which a survey of the files' starts cannot give.
    pub footers: Vec<String>,
}

/// For a location that can be listed. `None` unless every line is as plain as the types assume.
pub fn check(grid: &Grid, location: &Location, options: &ReadOptions) -> Option<Clean> {
    let first = &grid.sources[0];
    let (dialect, has_header) = (first.dialect()?, first.layout.header.is_some());
    let Dialect { encoding, delimiter, quote, has_escapes } = dialect;
    let delimiter = delimiter.unwrap_or(',');
    let is_alike = |source: &Source| {
        source.dialect() == Some(dialect)
            && source.layout.header.is_some() == has_header
            && source.layout.lines_above == usize::from(has_header)
            && source.layout.header.as_ref().is_none_or(|row| row.width() == grid.columns.len())
            && (has_header || !source.file().has_byte_order_mark())
    };
    let added = location.subfolders.fields_beyond(&grid.schema).len();
    let mut columns = grid.columns.iter().enumerate();
    let is_plain = [0, location.subfolders.names.len()].contains(&added)
        && encoding == UTF_8
        && quote.is_none_or(|quote| quote == '"')
        && ",;\t|".contains(delimiter)
        && !has_escapes
        && !grid.trims
        && options.nulls.is_empty()
        && options.footer.unwrap_or(0) == 0
        && grid.sources.iter().all(is_alike)
        && columns.all(|(at, column)| column.positions.iter().all(|&place| place == Some(at)));
    if !is_plain {
        return None;
    }
    let (grammar, mut footers) = (Grammar::new(grid, delimiter, quote.is_some())?, vec![]);
    for source in &grid.sources {
        let ending = checked_ending(source, &grammar)?;
        let mut oddities = Oddities::default();
        let rows = Splitter::over(Box::new(Cursor::new(ending)), dialect).flatten();
        rows.filter(|row| !row.is_blank()).for_each(|row| oddities.add(row, source));
        footers.extend(oddities.footer_warning(options).map(|text| source.file().about(&text)));
    }
    let (mut fields, mut conversions) = (vec![], vec![]);
    for column in &grid.columns {
        let mut data_type = column.reading.data_type.clone();
        if column.reading.is_foreign {
            conversions.push((column.name.clone(), conversion(&column.reading)));
            data_type = DataType::Utf8;
        }
        fields.push(Field::new(&column.name, data_type, true));
    }
    let format = Format::Delimited {
        delimiter: delimiter as u8,
        has_header,
        schema: Arc::new(Schema::new(fields)),
    };
    Some(Clean { listing: Listing { location: location.clone(), format, conversions }, footers })
}

/// The file's last lines, if the grammar accepts all of it.
fn checked_ending(source: &Source, grammar: &Grammar) -> Option<Vec<u8>> {
    let (mut bytes, mut header) = (BufReader::new(source.file().open().ok()?), vec![]);
    if source.layout.header.is_some() {
        bytes.by_ref().take(BLOCK_BYTES).read_until(b'\n', &mut header).ok()?;
        if header.strip_suffix(b"\n")?.trim_ascii_end().contains(&b'\r') {
            return None;
        }
    }
    let (blocks, is_clean) = (Mutex::new(Blocks { bytes, ending: vec![] }), AtomicBool::new(true));
    let check = || {
        let mut block = Vec::with_capacity(2 * BLOCK_BYTES as usize);
        while is_clean.load(Relaxed) {
            let has_more = blocks.lock().read(&mut block);
            match has_more {
                Ok(false) => break,
                Ok(true) if grammar.accepts(&block) => {}
                _ => is_clean.store(false, Relaxed),
            }
        }
    };
    let helpers =
        (get_available_parallelism() - 1).min((source.file().bytes / BLOCK_BYTES) as usize);
    std::thread::scope(|scope| {
        (0..helpers).for_each(|_| _ = scope.spawn(check));
        check();
    });
    is_clean.into_inner().then(|| blocks.into_inner().ending)
}

struct Blocks<Bytes> {
    bytes: Bytes,
    /// What has been read, from at least two rows before its end.
    ending: Vec<u8>,
}

impl<Bytes: BufRead> Blocks<Bytes> {
    /// Fills `block` with whole lines and a line break at each end. Returns whether there were any.
    fn read(&mut self, block: &mut Vec<u8>) -> std::io::Result<bool> {
        block.clear();
        block.push(b'\n');
        let length = self.bytes.by_ref().take(BLOCK_BYTES).read_to_end(block)?;
        self.bytes.read_until(b'\n', block)?;
        let lines = &block[1..];
        let break_before_last_row =
            |end: usize| lines[..end].trim_ascii_end().iter().rposition(|&byte| byte == b'\n');
        match break_before_last_row(lines.len()).and_then(break_before_last_row) {
            Some(at) => lines[at + 1..].clone_into(&mut self.ending),
            None => self.ending.extend(lines),
        }
        block.push(b'\n');
        Ok(length > 0)
    }
}
