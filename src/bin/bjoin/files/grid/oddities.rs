//! Notices rows that are read, although they may not be data.

use super::key;
use super::row::Row;
use super::source::Source;
use crate::files::options::ReadOptions;

#[derive(Default)]
pub(super) struct Oddities {
    first_short_line: Option<usize>,
    last: Option<Row>,
    is_last_apart: bool,
}

impl Oddities {
    pub fn add(&mut self, row: Row, source: &Source) {
        let named = source.layout.header.as_ref().map_or(source.layout.names.len(), Row::extent);
        if row.width() < named {
            self.first_short_line.get_or_insert(row.line);
        }
        self.is_last_apart =
            named > 1 && self.last.as_ref().is_some_and(|last| row.line > last.line + 1);
        self.last = Some(row);
    }

    pub fn warnings(&self, options: &ReadOptions, has_seen_all: bool) -> Vec<String> {
        let is_footer = |row: &&Row| {
            let label = (0..row.width()).find(|&at| row.is_filled(at)).map(|at| key(row.cell(at)));
            let words =
                ["total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale"];
            label.is_some_and(|label| words.contains(&label.trim_end_matches(':')))
                && row.width() > 1
                || row.filled() == 1
                    && (self.is_last_apart || self.first_short_line == Some(row.line))
        };
        let footer = self
            .last
            .as_ref()
            .filter(is_footer)
            .filter(|_| has_seen_all && options.footer.is_none());
        let footer = footer.map(|row| row.line);
        let short = self.first_short_line.filter(|&line| Some(line) != footer);
        let (drop, keep) = (options.flag("footer=1"), options.flag("footer=0"));
        let warnings = [
            short.map(|line| format!("line {line} has too few cells, and the missing ones are NULL")),
            footer.map(|line| format!("line {line} looks like a total or a note, but is read as a row; {drop} leaves it out, and {keep} confirms it")),
        ];
        warnings.into_iter().flatten().collect()
    }
}
