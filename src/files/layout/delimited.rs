//! Cuts text into rows and cells.
//!
//! The `csv` crate does not say whether a cell was quoted, takes `a, "b, c"` for three cells,
//! and lets a quote that is never closed swallow the rest of the file.

use datafusion::common::{Result, exec_err, resources_err};
use encoding_rs::{Encoding, UTF_8};

use super::row::{Form, Row};
use crate::files::decode::{Text, decoded};
use crate::files::locate::file::File;

const MOST_ROW_BYTES: usize = 64 << 20;
const MOST_COLUMNS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dialect {
    pub encoding: &'static Encoding,
    /// A space stands for any run of spaces.
    pub delimiter: Option<char>,
    pub quote: Option<char>,
    /// Whether a backslash protects a quote or a backslash between quotes.
    pub has_escapes: bool,
}

impl Dialect {
    /// Each line as one cell.
    pub fn of_lines(self) -> Self {
        Self { delimiter: None, quote: None, ..self }
    }
}

pub struct Splitter {
    text: Text,
    dialect: Dialect,
    /// The lines of the current row.
    record: String,
    bytes: Vec<u8>,
    /// How the latest line has ended. Between quotes, that is part of a cell.
    line_break: &'static str,
    lines_read: usize,
    /// Whether a quote so far has been neither doubled nor at the end of its cell.
    pub has_stray_quote: bool,
}

impl Splitter {
    /// The first `skip` lines need not be well formed.
    pub fn new(file: &File, dialect: Dialect, skip: usize) -> Result<Self> {
        let mut splitter = Self::over(decoded(file.open()?, dialect.encoding), dialect);
        while splitter.lines_read < skip && splitter.read_line()? {}
        Ok(splitter)
    }

    pub fn over(text: Text, dialect: Dialect) -> Self {
        Self {
            text,
            dialect,
            record: String::new(),
            bytes: vec![],
            line_break: "\n",
            lines_read: 0,
            has_stray_quote: false,
        }
    }

    /// A line ends in LF, CRLF or CR.
    fn read_line(&mut self) -> Result<bool> {
        self.bytes.clear();
        self.lines_read += 1;
        loop {
            let ready = self.text.fill_buf()?;
            let Some(end) = ready.iter().position(|byte| matches!(byte, b'\n' | b'\r')) else {
                if ready.is_empty() {
                    return Ok(!self.bytes.is_empty());
                }
                if self.bytes.len() + self.record.len() > MOST_ROW_BYTES {
                    return self.too_long();
                }
                self.bytes.extend(ready);
                let length = ready.len();
                self.text.consume(length);
                continue;
            };
            self.bytes.extend(&ready[..end]);
            let is_return = ready[end] == b'\r';
            self.text.consume(end + 1);
            self.line_break = if is_return { "\r" } else { "\n" };
            if is_return && self.text.fill_buf()?.starts_with(b"\n") {
                self.line_break = "\r\n";
                self.text.consume(1);
            }
            return Ok(true);
        }
    }

    fn too_long(&self) -> Result<bool> {
        let (line, most) = (self.lines_read, MOST_ROW_BYTES >> 20);
        exec_err!(
            "the row that reaches line {line} is longer than {most} MiB; is a quote left open?"
        )
    }

    fn append_line(&mut self) -> Result<bool> {
        if self.record.len() > MOST_ROW_BYTES {
            return self.too_long();
        }
        // DOS ends a file with Ctrl-Z.
        if !self.read_line()? || self.bytes == b"\x1a" {
            return Ok(false);
        }
        let (line, encoding) = (self.lines_read, self.dialect.encoding);
        match std::str::from_utf8(&self.bytes) {
            _ if self.bytes.contains(&0) => {
                exec_err!("it is not text: line {line} has a zero byte")
            }
            Ok(text) if encoding == UTF_8 || !text.contains(char::REPLACEMENT_CHARACTER) => {
                self.record.push_str(text);
                Ok(true)
            }
            _ => exec_err!(
                "line {line} is not valid {}; mend it, or name the encoding with --read encoding=NAME",
                encoding.name()
            ),
        }
    }

    fn split_record(&mut self) -> Result<Row> {
        let (mut row, mut at) = (Row::new(self.lines_read, self.record.len()), 0);
        let Dialect { delimiter, quote, has_escapes, .. } = self.dialect;
        loop {
            let unpadded = self.record.len() - self.record[at..].trim_start_matches(' ').len();
            if delimiter == Some(' ') {
                at = unpadded;
            }
            let opening = quote.filter(|&quote| self.record[unpadded..].starts_with(quote));
            let end = match opening {
                Some(quote) => {
                    let start = unpadded + quote.len_utf8();
                    match self.push_quoted(quote, has_escapes, start, &mut row)? {
                        // The file's first rows may have had no need of a backslash.
                        None if !has_escapes => {
                            self.has_stray_quote = true;
                            self.push_quoted(quote, true, start, &mut row)?
                        }
                        end => end,
                    }
                }
                None => None,
            };
            at = end.unwrap_or_else(|| {
                let rest = &self.record[at..];
                let length = delimiter.and_then(|it| rest.find(it)).unwrap_or(rest.len());
                row.push(&rest[..length], Form::Bare);
                at + length
            });
            match delimiter {
                _ if row.width() > MOST_COLUMNS => {
                    return resources_err!("line {} has more than {MOST_COLUMNS} cells", row.line);
                }
                Some(delimiter) if at < self.record.len() => at += delimiter.len_utf8(),
                _ => return Ok(row),
            }
        }
    }

    /// Returns where the cell ends, or `None` if the quotes are part of its text, as in `"A" grade`.
    fn push_quoted(
        &mut self,
        quote: char,
        has_escapes: bool,
        start: usize,
        row: &mut Row,
    ) -> Result<Option<usize>> {
        let (first_line, mut at) = (self.lines_read, start);
        loop {
            let rest = &self.record[at..];
            let Some(offset) =
                (if has_escapes { rest.find([quote, '\\']) } else { rest.find(quote) })
            else {
                if has_escapes != self.dialect.has_escapes {
                    return Ok(None);
                }
                at = self.record.len();
                self.record.push_str(self.line_break);
                if self.append_line()? { continue } else { break }
            };
            if let Some(escaped) = rest[offset..].strip_prefix('\\').filter(|_| has_escapes) {
                at += offset + 1 + escaped.chars().next().map_or(0, char::len_utf8);
                continue;
            }
            let inside = &self.record[start..at + offset];
            at += offset + quote.len_utf8();
            if self.record[at..].starts_with(quote) {
                at += quote.len_utf8();
                continue;
            }
            let is_delimiter = |next| Some(next) == self.dialect.delimiter;
            let after =
                self.record[at..].trim_start_matches(|next| next == ' ' && !is_delimiter(next));
            if after.is_empty() || after.starts_with(is_delimiter) {
                match inside.contains(quote) || has_escapes && inside.contains('\\') {
                    true => row.push(&unescaped(inside, quote, has_escapes), Form::Quoted),
                    false => row.push(inside, Form::Quoted),
                }
                return Ok(Some(self.record.len() - after.len()));
            }
            if self.lines_read == first_line { return Ok(None) } else { break }
        }
        let advice = match self.record.contains(&format!("\\{quote}")) && !has_escapes {
            true => "if a backslash protects a quote here, use --read escape=backslash",
            false => "if quotes are plain text here, use --read quote=none",
        };
        exec_err!("the quote that opens on line {first_line} is not closed; {advice}")
    }
}

fn unescaped(inside: &str, quote: char, has_escapes: bool) -> String {
    let (mut text, mut characters) =
        (String::with_capacity(inside.len()), inside.chars().peekable());
    while let Some(next) = characters.next() {
        let protects = |&after: &char| {
            next == quote && after == quote
                || has_escapes && next == '\\' && [quote, '\\'].contains(&after)
        };
        text.push(characters.next_if(protects).unwrap_or(next));
    }
    text
}

impl Iterator for Splitter {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.record.clear();
        self.append_line()
            .and_then(|more| more.then(|| self.split_record()).transpose())
            .transpose()
    }
}
