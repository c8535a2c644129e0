//! One row of cells, from a text file or a sheet.

use std::borrow::Cow;

use datafusion::common::Result;

use crate::files::values::notation::is_value;

/// The rows that the delimiter and the header are judged from.
pub const SAMPLE_ROWS: usize = 200;
pub const BATCH_ROWS: usize = 8192;

pub type Rows = Box<dyn Iterator<Item = Result<Row>> + Send>;

#[derive(Clone, Debug)]
pub struct Row {
    /// Where it starts in the file, from 1.
    pub line: usize,
    text: String,
    cells: Vec<Cell>,
}

#[derive(Clone, Debug)]
struct Cell {
    start: usize,
    end: usize,
    form: Form,
}

/// How a cell is written in its file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Bare,
    Quoted,
    /// In a workbook.
    Text,
    /// In a workbook. It has a decimal point, however the file's text is written.
    Number,
}

impl Row {
    pub fn new(line: usize, bytes: usize) -> Self {
        Self { line, text: String::with_capacity(bytes), cells: Vec::with_capacity(8) }
    }

    pub fn push(&mut self, text: &str, form: Form) {
        let start = self.text.len();
        self.text.push_str(text);
        self.cells.push(Cell { start, end: self.text.len(), form });
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Empty beyond the last one.
    pub fn cell(&self, at: usize) -> &str {
        self.cells.get(at).map_or("", |cell| &self.text[cell.start..cell.end])
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|at| self.cell(at))
    }

    pub fn has_value(&self) -> bool {
        self.cells().any(is_value)
    }

    pub fn is_quoted(&self, at: usize) -> bool {
        self.form(at) == Form::Quoted
    }

    pub fn form(&self, at: usize) -> Form {
        self.cells.get(at).map_or(Form::Bare, |cell| cell.form)
    }

    /// Trimmed. A workbook's number gets an exponent for its point, which every notation reads alike.
    pub fn value(&self, at: usize) -> Cow<'_, str> {
        let cell = self.cell(at).trim();
        let Some((whole, fraction)) =
            (self.form(at) == Form::Number).then(|| cell.split_once('.')).flatten()
        else {
            return cell.into();
        };
        let (sign, digits) =
            (if cell.starts_with('-') { "-" } else { "" }, [whole, fraction].concat());
        format!("{sign}{}e-{}", digits.trim_start_matches(['-', '0']), fraction.len()).into()
    }

    pub fn is_filled(&self, at: usize) -> bool {
        !self.cell(at).trim().is_empty()
    }

    /// Whether the cell has spaces around it that quotes do not protect.
    pub fn is_padded(&self, at: usize) -> bool {
        !self.is_quoted(at) && self.cell(at).trim().len() < self.cell(at).len()
    }

    pub fn filled(&self) -> usize {
        (0..self.width()).filter(|&at| self.is_filled(at)).count()
    }

    /// The width without empty cells at the end.
    pub fn extent(&self) -> usize {
        (0..self.width()).rfind(|&at| self.is_filled(at)).map_or(0, |at| at + 1)
    }

    /// A lone `""` is not blank: it is how a one-column file writes NULL.
    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty() && !(self.width() == 1 && self.is_quoted(0))
    }
}
