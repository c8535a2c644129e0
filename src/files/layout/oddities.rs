//! Notices rows that are read, although they may not be data.

use super::row::Row;
use super::source::Source;
use crate::files::options::{ReadOptions, key};

const TOTALS: [&str; 8] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale"];

#[derive(Default)]
pub struct Oddities {
    first_short_line: Option<usize>,
    first_header_line: Option<usize>,
    last: Option<Row>,
    is_last_apart: bool,
}

impl Oddities {
    pub fn add(&mut self, row: Row, source: &Source) {
        let named = source.layout.header.as_ref().map_or(source.layout.names.len(), Row::extent);
        if row.width() < named {
            self.first_short_line.get_or_insert(row.line);
        }
        let repeats = |header: &Row| (0..named).all(|at| row.cell(at) == header.cell(at));
        if named > 1 && source.layout.header.as_ref().is_some_and(repeats) {
            self.first_header_line.get_or_insert(row.line);
        }
        self.is_last_apart =
            named > 1 && self.last.as_ref().is_some_and(|last| row.line > last.line + 1);
        self.last = Some(row);
    }

    pub fn short_row_warning(&self, options: &ReadOptions) -> Option<String> {
        let footer = self.footer(options).map(|row| row.line);
        let line = self.first_short_line.filter(|&line| Some(line) != footer)?;
        Some(format!("line {line} has too few cells, and the missing ones are NULL"))
    }

    /// As when files have been pasted together.
    pub fn header_warning(&self) -> Option<String> {
        let line = self.first_header_line?;
        Some(format!("line {line} repeats the header, but is read as a row"))
    }

    /// For when the file's last row has been added.
    pub fn footer_warning(&self, options: &ReadOptions) -> Option<String> {
        let (drop, keep) = (options.flag("footer=1"), options.flag("footer=0"));
        self.footer(options).map(|_| {
            format!(
                "its last line looks like a total or a note, but is read as a row; \
                 {drop} leaves it out, and {keep} confirms it"
            )
        })
    }

    fn footer(&self, options: &ReadOptions) -> Option<&Row> {
        let row = self.last.as_ref().filter(|_| options.footer.is_none())?;
        let label = key(row.cell((0..row.width()).find(|&at| row.is_filled(at))?));
        let is_total = row.width() > 1 && TOTALS.contains(&label.trim_end_matches(':'));
        let is_note =
            row.filled() == 1 && (self.is_last_apart || self.first_short_line == Some(row.line));
        (is_total || is_note).then_some(row)
    }
}
