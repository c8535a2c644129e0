//! The lines that start with `#` at the top of a file. Some are comments, and some are rows.

use std::collections::VecDeque;
use std::io::Cursor;

use datafusion::common::Result;

use super::delimited::{Dialect, Splitter};
use super::row::{Row, SAMPLE_ROWS};
use crate::files::locate::file::File;

pub struct Hashes {
    /// The line of the last that is plainly a comment.
    last_plain: usize,
    latest: VecDeque<Row>,
    is_whole_file: bool,
}

#[derive(Default)]
pub struct Comments {
    /// The lines above the table.
    pub lines: usize,
    /// Those near the end that have as many cells as the table.
    pub like_rows: Vec<Row>,
}

/// As opposed to `#id,name`, `#FF0000` or `#rust`.
pub fn is_plainly_comment(text: &str) -> bool {
    text.starts_with("# ") || text.starts_with("##") || text.starts_with("#!")
}

impl Hashes {
    pub fn read(file: &File, dialect: Dialect, skip: usize) -> Result<Self> {
        let mut found = Self { last_plain: skip, latest: VecDeque::new(), is_whole_file: true };
        for line in Splitter::new(file, dialect.of_lines(), skip)? {
            let line = line?;
            if line.is_blank() {
                continue;
            } else if !line.cell(0).starts_with('#') {
                found.is_whole_file = false;
                break;
            } else if is_plainly_comment(line.cell(0)) || line.cell(0) == "#" {
                found.last_plain = line.line;
            }
            if found.latest.len() == SAMPLE_ROWS {
                found.latest.pop_front();
            }
            found.latest.push_back(line);
        }
        Ok(found)
    }

    /// The lines above those that are sure to belong to the table.
    pub fn lines(&self) -> usize {
        match self.latest.back() {
            Some(last) if !self.is_whole_file => last.line,
            // A header such as `# of items,name` may be all that there is.
            Some(last) if last.line == self.last_plain => last.line - 1,
            _ => self.last_plain,
        }
    }

    pub fn comments(&self, dialect: Dialect, width: usize) -> Comments {
        let as_row = |line: &Row| {
            let text = Box::new(Cursor::new(line.cell(0).to_owned()));
            let mut row =
                Splitter::over(text, dialect).next()?.ok().filter(|row| row.width() == width)?;
            row.line = line.line;
            Some(row)
        };
        let last_odd = self.latest.iter().rfind(|line| as_row(line).is_none());
        let lines = last_odd.map_or(0, |line| line.line).max(self.last_plain).min(self.lines());
        let like_rows = self.latest.iter().filter(|line| line.line <= lines).filter_map(as_row);
        Comments { lines, like_rows: like_rows.collect() }
    }
}
