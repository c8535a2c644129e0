//! A workbook's sheet as rows of text.

use std::io::Cursor;
use std::sync::Arc;

use calamine::{Cell, Data, DataRef, Reader, SheetType, SheetVisible, Sheets};
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::row::{Form, Row, Rows};
use crate::files::locate::file::File;
use crate::files::options::ReadOptions;

/// A cell that is not empty, with its row and column.
type Filled = ((u32, u32), Data);

/// Its cells in reading order. A grid would take gigabytes for one stray cell in a far corner.
#[derive(Clone, Debug)]
pub struct Sheet {
    cells: Arc<Vec<Filled>>,
    /// That of the range which was asked for, even if it has no cells.
    first_column: Option<u32>,
}

impl Sheet {
    /// The one that is asked for, or else the first visible one with cells.
    pub fn open(file: &File, options: &ReadOptions, warnings: &mut Vec<String>) -> Result<Self> {
        let contents: Arc<[u8]> = file.start(u64::MAX)?.into();
        let mut workbook =
            calamine::open_workbook_auto_from_rs(Cursor::new(contents)).map_err(|_| {
                exec_datafusion_err!(
                    "it is not a workbook, or is damaged or locked with a password"
                )
            })?;
        let sheets = workbook.sheets_metadata().to_vec();
        let by_index = options.sheet_index.map(|nth| match sheets.get(nth) {
            Some(sheet) => Ok(sheet.name.clone()),
            None => exec_err!("it has {} sheets, and sheet_index counts from 0", sheets.len()),
        });
        let asked = options.sheet.clone().map(Ok).or(by_index).transpose()?;
        let [(top, left), (bottom, right)] =
            options.range.unwrap_or([(0, 0), (u32::MAX, u32::MAX)]);
        let wanted = sheets.iter().filter(|sheet| match &asked {
            Some(name) => sheet.name.to_lowercase() == name.to_lowercase(),
            None => sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet,
        });
        let mut found: Option<(&str, Vec<Filled>)> = None;
        for sheet in wanted {
            let cells = filled_cells(&mut workbook, &sheet.name);
            let mut cells =
                cells.map_err(|cause| exec_datafusion_err!("sheet '{}': {cause}", sheet.name))?;
            cells.retain(|((row, column), _)| {
                (top..=bottom).contains(row) && (left..=right).contains(column)
            });
            match &found {
                _ if cells.is_empty() => {}
                None => found = Some((&sheet.name, cells)),
                Some((first, _)) => {
                    let (other, flag) = (&sheet.name, options.flag("sheet=NAME"));
                    warnings
                        .push(format!("sheet '{first}' is read, not '{other}'; {flag} picks one"));
                    break;
                }
            }
        }
        let names: Vec<&str> = sheets.iter().map(|sheet| sheet.name.as_str()).collect();
        match (found, &asked) {
            (Some((_, cells)), _) => {
                Ok(Self { cells: Arc::new(cells), first_column: options.range.map(|_| left) })
            }
            (None, None) if options.range.is_some() => exec_err!("it has no cells in that range"),
            (None, Some(name)) => exec_err!(
                "it has no sheet '{name}' with cells{}; its sheets are {}",
                options.range.map_or("", |_| " in that range"),
                names.join(", ")
            ),
            (None, None) => exec_err!("it is empty"),
        }
    }

    pub fn rows(&self, skip: usize) -> Rows {
        let cells = Arc::clone(&self.cells);
        let columns = || cells.iter().map(|((_, column), _)| *column);
        let columns =
            self.first_column.or(columns().min()).unwrap_or(0)..=columns().max().unwrap_or(0);
        let mut next = cells.partition_point(|((row, _), _)| (*row as usize) < skip);
        Box::new(std::iter::from_fn(move || {
            let &((line, _), _) = cells.get(next)?;
            let mut row = Row::new(line as usize + 1, 0);
            for column in columns.clone() {
                let cell = cells.get(next).filter(|(place, _)| *place == (line, column));
                next += usize::from(cell.is_some());
                match cell.map(|(_, cell)| cell) {
                    None => row.push("", Form::Bare),
                    Some(Data::String(text)) => row.push(text, Form::Text),
                    Some(number @ Data::Float(_)) => row.push(&number.to_string(), Form::Number),
                    Some(other) => row.push(&text_of(other), Form::Bare),
                }
            }
            Some(Ok(row))
        }))
    }
}

fn filled_cells(
    workbook: &mut Sheets<Cursor<Arc<[u8]>>>,
    name: &str,
) -> Result<Vec<Filled>, calamine::Error> {
    let mut cells = vec![];
    let mut add = |cell: Cell<DataRef>| {
        if *cell.get_value() != DataRef::Empty {
            cells.push((cell.get_position(), cell.get_value().clone().into()));
        }
    };
    match workbook {
        Sheets::Xlsx(workbook) => {
            let mut reader = workbook.worksheet_cells_reader(name)?;
            while let Some(cell) = reader.next_cell()? {
                add(cell);
            }
        }
        Sheets::Xlsb(workbook) => {
            let mut reader = workbook.worksheet_cells_reader(name)?;
            while let Some(cell) = reader.next_cell()? {
                add(cell);
            }
        }
        other => {
            let grid = other.worksheet_range(name)?;
            let (top, left) = grid.start().unwrap_or_default();
            let placed = |(row, column, cell): (usize, usize, &Data)| {
                ((top + row as u32, left + column as u32), cell.clone())
            };
            cells.extend(grid.used_cells().map(placed));
        }
    }
    cells.sort_by_key(|(place, _)| *place);
    cells.dedup_by_key(|(place, _)| *place);
    Ok(cells)
}

fn text_of(cell: &Data) -> String {
    let Data::DateTime(value) = cell else { return cell.to_string() };
    match (value.as_datetime(), value.as_duration()) {
        (_, Some(span)) if value.is_duration() || value.as_f64() < 1.0 => {
            let (sign, span) = (if span.num_milliseconds() < 0 { "-" } else { "" }, span.abs());
            let (seconds, fraction) = match span.num_milliseconds() % 1000 {
                0 => (span.num_seconds(), String::new()),
                thousandths => (span.num_seconds(), format!(".{thousandths:03}")),
            };
            format!(
                "{sign}{:02}:{:02}:{:02}{fraction}",
                seconds / 3600,
                seconds / 60 % 60,
                seconds % 60
            )
        }
        (Some(moment), _) if value.as_f64().fract() == 0.0 => moment.date().to_string(),
        (Some(moment), _) => moment.to_string(),
        (None, _) => cell.to_string(),
    }
}
