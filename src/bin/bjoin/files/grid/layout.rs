//! Finds the header, below any title.

use datafusion::common::{Result, exec_err};

use super::notation::is_value;
use super::row::Row;
use super::{declared, key};
use crate::files::location::Kind;
use crate::files::options::ReadOptions;

const MOST_TITLE_ROWS: usize = 30;
/// More lines than this are not passed over in silence.
const USUAL_TITLE_ROWS: usize = 3;

const BED_COLUMNS: [&str; 12] = [
    "chrom",
    "start",
    "end",
    "name",
    "score",
    "strand",
    "thick_start",
    "thick_end",
    "item_rgb",
    "block_count",
    "block_sizes",
    "block_starts",
];

#[derive(Debug)]
pub(super) struct Layout {
    pub header: Option<Row>,
    /// One for each column, and empty where it has none.
    pub names: Vec<String>,
    /// The lines above the first row of data.
    pub lines_above: usize,
}

impl Layout {
    /// `sample` has the first rows that are not blank, and at least one.
    pub fn find(
        sample: &[Row],
        kind: Kind,
        options: &ReadOptions,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let shape = Shape::of(sample);
        let is_told = options.skip.is_some() || options.header == Some(0) || kind == Kind::Bed;
        let (titles, rows) = sample.split_at(if is_told { 0 } else { shape.title_rows(sample) });
        let header_rows = match options.header {
            Some(count) => count,
            None if kind == Kind::Bed => 0,
            None => shape.header_rows(rows, kind, options)?,
        };
        if let Some(last) = titles.last() {
            let (line, flag) = (last.line, options.flag("skip=N"));
            if header_rows == 0 && options.columns.is_none() {
                let one_column = options.flag("delimiter=none");
                return exec_err!(
                    "line {line} has fewer cells than the rows below it, and no header follows; \
                     use {flag} for a title, or {one_column} for a file of one column"
                );
            }
            let is_usual =
                titles.len() <= USUAL_TITLE_ROWS && titles.iter().all(|row| row.filled() == 1);
            if !is_usual || shape.typed.is_empty() {
                warnings.push(format!(
                    "the lines up to {line} are taken for a title; {flag} settles it"
                ));
            }
        }

        let header = (header_rows > 0).then(|| rows[0].clone());
        let width = rows.iter().map(Row::extent).max().unwrap_or(0);
        let names: Vec<String> = match (&options.columns, &header) {
            (Some(names), _) => names.clone(),
            (None, Some(header)) => (0..header.width()).map(|at| header.cell(at).into()).collect(),
            (None, None) if kind == Kind::Bed => (0..width)
                .map(|at| BED_COLUMNS.get(at).copied().unwrap_or_default().into())
                .collect(),
            (None, None) => {
                if options.header.is_none() {
                    let (name, keep) =
                        (options.flag("columns=NAME,..."), options.flag("header=true"));
                    warnings.push(format!(
                        "no header was found, so the columns are column_1 and so on; \
                         {name} names them, and {keep} takes the first row for the header"
                    ));
                }
                vec![String::new(); width]
            }
        };
        let lines_above = rows.get(header_rows).map_or(usize::MAX, |first| first.line - 1);
        Ok(Self { header, names, lines_above })
    }
}

/// What the lower part of the sample is like.
struct Shape {
    /// The columns that are mostly filled.
    used: Vec<usize>,
    /// The columns that hold mostly numbers, dates and the like.
    typed: Vec<usize>,
}

impl Shape {
    fn of(sample: &[Row]) -> Self {
        let body = &sample[sample.len() / 2..];
        let columns = 0..body.iter().map(Row::width).max().unwrap_or(0);
        let filled = |at| body.iter().filter(|row| row.is_filled(at)).count();
        let values = |at| body.iter().filter(|row| is_value(row.cell(at))).count();
        Self {
            used: columns.clone().filter(|&at| filled(at) * 2 >= body.len()).collect(),
            typed: columns.filter(|&at| values(at) * 2 >= filled(at).max(1)).collect(),
        }
    }

    /// A header may leave a column unnamed, but not most, and it reaches the last.
    fn spans_table(&self, row: &Row) -> bool {
        let filled = self.used.iter().filter(|&&at| row.is_filled(at)).count();
        let is_first_unnamed = filled + 1 == self.used.len();
        self.used.last().is_none_or(|&last| row.extent() > last)
            && (filled * 2 > self.used.len() || is_first_unnamed)
    }

    /// Whether it has words where the rows below have values.
    fn has_labels(&self, row: &Row) -> bool {
        self.typed.iter().any(|&at| row.is_filled(at) && !is_value(row.cell(at)))
    }

    fn has_only_labels(&self, row: &Row) -> bool {
        self.has_labels(row) && !self.typed.iter().any(|&at| is_value(row.cell(at)))
    }

    fn title_rows(&self, sample: &[Row]) -> usize {
        let top = &sample[..sample.len().min(MOST_TITLE_ROWS)];
        let Some(first) = top.iter().position(|row| self.spans_table(row)) else { return 0 };
        if self.typed.is_empty() {
            return first;
        }
        let is_header = |row: &Row| self.spans_table(row) && self.has_only_labels(row);
        // Notes as wide as the table, such as `Exported,2024-05-01`, end in a blank row.
        let after_gap = (first + 1..top.len()).find(|&at| top[at].line > top[at - 1].line + 1);
        if let Some(at) = after_gap.filter(|&at| is_header(&top[at]))
            && !top[first..at].iter().any(|row| self.used.len() > 2 && self.has_labels(row))
            && !(is_header(&top[first]) && at > first + 1 && !self.has_labels(&top[first + 1]))
        {
            return at;
        }
        if self.has_labels(&top[first]) || has_years(&top[first]) {
            return first;
        }
        // The data has begun, so the header is narrower than the table, if there is one.
        let narrow =
            top[..first].iter().rposition(|row| row.filled() > 1 && self.has_only_labels(row));
        let starts_with_data = first > 0 && top[0].filled() > 1 && !self.has_labels(&top[0]);
        narrow.unwrap_or(if starts_with_data { 0 } else { first })
    }

    fn header_rows(&self, rows: &[Row], kind: Kind, options: &ReadOptions) -> Result<usize> {
        let first = &rows[0];
        let is_header =
            if self.has_labels(first) || has_years(first) || has_known_names(first, options) {
                true
            } else if self.typed.iter().any(|&at| first.is_filled(at)) || options.columns.is_some()
            {
                false
            } else {
                // All is text. A word list has no header.
                kind != Kind::Text || first.width() > 1
            };
        let has_units = |row: &Row| {
            self.has_only_labels(row)
                && self.typed.iter().filter(|&&at| row.is_filled(at)).count() > 1
        };
        match rows {
            [_, second, _, ..] if is_header && has_units(second) => exec_err!(
                "line {} has words where the rows below have values; use {} if it belongs to the \
                 header, or {} if it is data",
                second.line,
                options.flag("header=2"),
                options.flag("header=1")
            ),
            _ => Ok(usize::from(is_header)),
        }
    }
}

/// As in `region,2023,2024`.
fn has_years(row: &Row) -> bool {
    let values = (0..row.width()).map(|at| row.cell(at).trim()).filter(|cell| is_value(cell));
    let years: Vec<i32> = values.map(|cell| cell.parse().unwrap_or(0)).collect();
    years.len() > 2
        && years.iter().all(|year| (1900..2100).contains(year))
        && years.windows(2).all(|pair| pair[1] == pair[0] + 1)
}

/// Whether it starts with a name that the user or the flow has given to a column.
fn has_known_names(row: &Row, options: &ReadOptions) -> bool {
    let first = row.cell(0);
    declared(options, first).is_some()
        || options.columns.as_ref().is_some_and(|names| key(&names[0]) == key(first))
}
