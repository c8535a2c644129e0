//! Finds the header, below any title.

use datafusion::common::{Result, exec_err};

use super::comments::Comments;
use super::long_title::USUAL_TITLE_ROWS;
use super::row::Row;
use crate::files::format::{Kind, Standard};
use crate::files::options::{ReadOptions, key};
use crate::files::values::notation::{is_missing, is_value};

const MOST_TITLE_ROWS: usize = 30;

#[derive(Debug)]
pub struct Layout {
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
        comments: &Comments,
        options: &ReadOptions,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let shape = Shape::of(sample, options);
        if let Some(header) = shape.header_in(comments, &sample[0], warnings) {
            let mut names: Vec<String> = header.cells().map(String::from).collect();
            if header.line > 1 {
                names[0] = names[0].trim_start_matches(['#', ' ']).into();
            }
            let names = options.columns.clone().unwrap_or(names);
            return Ok(Self { lines_above: header.line, header: Some(header.clone()), names });
        }
        // A flow calls the first column of a file without a header `_col0_`.
        let is_headerless =
            options.declared("_col0_").is_some() && !has_known_names(&sample[0], options);
        let told_rows = options.header.or(is_headerless.then_some(0));
        let is_told = options.skip.is_some() || told_rows == Some(0);
        let (titles, rows) = sample.split_at(if is_told { 0 } else { shape.title_rows(sample) });
        let header_rows = match told_rows {
            Some(count) => count,
            None => shape.header_rows(rows, kind, warnings)?,
        };
        if let Some(last) = titles.last() {
            let (line, flag) = (last.line, options.flag(&format!("skip={}", last.line)));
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
                    "the lines up to {line} are taken for a title; {flag} confirms it, and {} reads them", options.flag("skip=0")
                ));
            }
        }

        let header = (header_rows > 0).then(|| rows[0].clone());
        let width = rows.iter().map(Row::extent).max().unwrap_or(0);
        let names: Vec<String> = match (&options.columns, &header) {
            (Some(names), _) => names.clone(),
            (None, Some(header)) => header.cells().map(String::from).collect(),
            (None, None) => {
                if told_rows.is_none() {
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

    /// `sample` may be empty. `comment` is the last one above it.
    pub fn of_standard(
        sample: &[Row],
        standard: &Standard,
        comment: Option<Row>,
        options: &ReadOptions,
    ) -> Result<Self> {
        let is_header = |row: &Row| {
            row.width() >= standard.required
                && standard
                    .positions()
                    .all(|at| !is_missing(row.cell(at)) && !is_value(row.cell(at)))
        };
        let header_rows =
            options.header.unwrap_or(usize::from(sample.first().is_some_and(is_header)));
        let width = sample.iter().map(Row::extent).max();
        if let Some(first) =
            sample.first().filter(|_| width < Some(standard.required) && options.columns.is_none())
        {
            let (line, name, required, flag) =
                (first.line, standard.name, standard.required, options.flag("format=csv"));
            return exec_err!(
                "line {line} does not have the {required} tab-separated cells of {name}; {flag} reads it as any other text"
            );
        }
        let fits = |row: &Row| {
            is_header(row)
                && width.is_none_or(|width| width == row.extent())
                && options.header != Some(0)
        };
        let header = sample.first().filter(|_| header_rows > 0).cloned();
        let own = |at: usize| standard.columns.get(at).map_or("", |(name, _)| name);
        let names = match (&options.columns, &header, comment.filter(fits)) {
            (Some(names), ..) => names.clone(),
            (None, Some(header), _) => header.cells().map(String::from).collect(),
            (None, None, Some(comment)) => {
                let name = |at| if at < standard.required { own(at) } else { comment.cell(at) };
                (0..comment.extent()).map(|at| name(at).into()).collect()
            }
            (None, None, None) => {
                (0..width.unwrap_or(standard.required)).map(|at| own(at).into()).collect()
            }
        };
        let lines_above = sample.get(header_rows).map_or(usize::MAX, |first| first.line - 1);
        Ok(Self { header, names, lines_above })
    }
}

/// What the lower part of the sample is like.
struct Shape<'a> {
    options: &'a ReadOptions,
    /// The columns that are mostly filled.
    used: Vec<usize>,
    /// The columns that hold mostly numbers, dates and the like.
    typed: Vec<usize>,
}

impl<'a> Shape<'a> {
    fn of(sample: &[Row], options: &'a ReadOptions) -> Self {
        let body = &sample[sample.len() / 2..];
        let columns = 0..body.iter().map(Row::width).max().unwrap_or(0);
        let filled = |at| body.iter().filter(|row| row.is_filled(at)).count();
        let values = |at| body.iter().filter(|row| is_value(row.cell(at))).count();
        Self {
            options,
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
        let is_label =
            |cell: &str| !is_missing(cell) && !self.options.is_null(cell) && !is_value(cell);
        self.typed.iter().any(|&at| is_label(row.cell(at)))
    }

    /// The last comment, as in `# day,rain`, if no other header follows.
    fn header_in<'b>(
        &self,
        comments: &'b Comments,
        first: &Row,
        warnings: &mut Vec<String>,
    ) -> Option<&'b Row> {
        let last = comments
            .like_rows
            .last()
            .filter(|last| last.line == comments.lines && self.options.header != Some(0));
        let header = last.filter(|last| match self.typed.is_empty() {
            true => last.line == 1 && last.width() > 1,
            false => last.width() > 1 && self.has_only_labels(last) && !self.has_labels(first),
        });
        let is_data = |row: &&Row| {
            self.typed.iter().any(|&at| is_value(row.cell(at))) && !self.has_labels(row)
        };
        let doubtful = comments
            .like_rows
            .iter()
            .find(is_data)
            .or(last.filter(|last| header.is_none() && self.typed.is_empty() && last.width() > 1));
        if let Some(Row { line, .. }) = doubtful {
            let [keep, drop] =
                [line - 1, comments.lines].map(|lines| self.options.flag(&format!("skip={lines}")));
            warnings.push(format!(
                "line {line} is taken for a comment; {keep} reads it, and {drop} confirms it"
            ));
        }
        header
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

    fn header_rows(&self, rows: &[Row], kind: Kind, warnings: &mut Vec<String>) -> Result<usize> {
        let (first, options) = (&rows[0], self.options);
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
        let recurs = |row: &Row| {
            let same = (0..first.width())
                .filter(|&at| first.is_filled(at) && row.cell(at) == first.cell(at))
                .count();
            same > 0 && same < first.filled()
        };
        let is_like_data = match self.typed.is_empty() {
            true => {
                rows[1..].iter().any(recurs)
                    || first.cells().any(|cell| cell.contains('@') || cell.contains("://"))
            }
            false => self.typed.iter().any(|&at| is_value(first.cell(at))) && !has_years(first),
        };
        if is_header && is_like_data && !has_known_names(first, options) {
            let [keep, confirm] =
                ["header=false", "header=true"].map(|setting| options.flag(setting));
            warnings.push(format!("line {} is taken for the header, but is much like the rows below it; {keep} reads it as a row, and {confirm} confirms it", first.line));
        }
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
    options.declared(first).is_some()
        || options.columns.as_ref().is_some_and(|names| key(&names[0]) == key(first))
}
