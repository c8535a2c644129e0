//! One text file or sheet, and its rows of data.

use std::collections::VecDeque;

use datafusion::common::{Result, exec_err};

use super::SAMPLE_ROWS;
use super::delimited::{Dialect, Splitter};
use super::delimiter;
use super::layout::Layout;
use super::row::{Row, Rows};
use super::sheet::Sheet;
use crate::files::encoding::Detected;
use crate::files::location::{File, Kind};
use crate::files::options::ReadOptions;

#[derive(Debug)]
pub(super) enum Syntax {
    Delimited(Dialect),
    Sheet(Sheet),
}

#[derive(Debug)]
pub(super) struct Source {
    pub file: File,
    pub syntax: Syntax,
    pub layout: Layout,
    kind: Kind,
}

impl Source {
    /// The encoding is judged from `most_bytes`.
    pub fn open(
        file: &File,
        kind: Kind,
        options: &ReadOptions,
        most_bytes: u64,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut skip = options.skip.unwrap_or(0);
        let syntax = if kind == Kind::Workbook {
            Syntax::Sheet(Sheet::open(file, options, warnings)?)
        } else {
            let detected = Detected::of(file, options, most_bytes)?;
            warnings.extend(detected.warning(options));
            let quote = options.quote.unwrap_or((kind != Kind::Bed).then_some('"'));
            let dialect = Dialect { encoding: detected.encoding, delimiter: None, quote };
            let declared = delimiter::declared(file, dialect)?;
            skip = skip.max(usize::from(declared.is_some()));
            let delimiter = match options.delimiter.or(declared.map(Some)) {
                Some(delimiter) => delimiter,
                None => delimiter::sniff(file, kind, dialect, skip)?,
            };
            Syntax::Delimited(Dialect { delimiter, ..dialect })
        };
        let sample = filled_rows(file, &syntax, kind, skip)?.take(SAMPLE_ROWS);
        let sample = sample.collect::<Result<Vec<_>>>()?;
        if sample.is_empty() {
            return exec_err!("it is empty");
        }
        let layout = Layout::find(&sample, kind, options, warnings)?;
        Ok(Self { file: file.clone(), syntax, layout, kind })
    }

    pub fn dialect(&self) -> Option<Dialect> {
        match self.syntax {
            Syntax::Delimited(dialect) => Some(dialect),
            Syntax::Sheet(_) => None,
        }
    }

    /// Without the title, the header, blank rows and the footer.
    pub fn rows<'a>(
        &'a self,
        options: &'a ReadOptions,
    ) -> Result<impl Iterator<Item = Result<Row>> + 'a> {
        let rows = filled_rows(&self.file, &self.syntax, self.kind, self.layout.lines_above)?;
        let (mut held_back, width) = (VecDeque::new(), self.layout.names.len());
        let above_footer = rows.filter_map(move |row| {
            let Ok(row) = row else { return Some(row) };
            held_back.push_back(row);
            (held_back.len() > options.footer.unwrap_or(0)).then(|| held_back.pop_front())?.map(Ok)
        });
        Ok(above_footer.map(move |row| match row {
            Ok(row) if row.width() > width && row.extent() > width => exec_err!(
                "line {} has {} cells, but the table has {width} columns; put quotes around text \
                 that holds the delimiter, or use {} or {}",
                row.line,
                row.extent(),
                options.flag("delimiter=CHARACTER"),
                options.flag("columns=NAME,...")
            ),
            row => row,
        }))
    }
}

fn filled_rows(file: &File, syntax: &Syntax, kind: Kind, skip: usize) -> Result<Rows> {
    let rows: Rows = match syntax {
        Syntax::Delimited(dialect) => Box::new(Splitter::new(file, *dialect, skip)?),
        Syntax::Sheet(sheet) => sheet.rows(skip),
    };
    let is_noise =
        move |row: &Row| row.is_blank() || kind == Kind::Bed && is_bed_comment(row.cell(0));
    Ok(Box::new(rows.filter(move |row| !row.as_ref().is_ok_and(is_noise))))
}

fn is_bed_comment(cell: &str) -> bool {
    cell.starts_with('#') || matches!(cell.split(' ').next(), Some("track" | "browser"))
}
