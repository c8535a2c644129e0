//! A workbook's sheet as rows of text.

use std::io::Cursor;
use std::sync::Arc;

use calamine::{Data, Range, Reader, SheetType, SheetVisible};
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::row::{Row, Rows};
use crate::files::locate::file::File;
use crate::files::options::ReadOptions;

#[derive(Clone, Debug)]
pub struct Sheet(Arc<Range<Data>>);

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
        let wanted = sheets.iter().filter(|sheet| match &options.sheet {
            Some(name) => sheet.name.to_lowercase() == name.to_lowercase(),
            None => sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet,
        });
        let mut found: Option<(&str, Range<Data>)> = None;
        for sheet in wanted {
            let cells = workbook.worksheet_range(&sheet.name);
            let cells =
                cells.map_err(|cause| exec_datafusion_err!("sheet '{}': {cause}", sheet.name))?;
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
        match (found, &options.sheet) {
            (Some((_, cells)), _) => Ok(Self(Arc::new(cells))),
            (None, Some(name)) => exec_err!(
                "it has no sheet '{name}' with cells; its sheets are {}",
                names.join(", ")
            ),
            (None, None) => exec_err!("it is empty"),
        }
    }

    pub fn rows(&self, skip: usize) -> Rows {
        let cells = Arc::clone(&self.0);
        let above = cells.start().map_or(0, |(row, _)| row as usize);
        Box::new((skip.saturating_sub(above)..cells.height()).map(move |at| {
            let mut row = Row::new(above + at + 1, 0);
            cells[at].iter().for_each(|cell| row.push(&text_of(cell), false));
            Ok(row)
        }))
    }
}

fn text_of(cell: &Data) -> String {
    let Data::DateTime(value) = cell else { return cell.to_string() };
    match (value.as_datetime(), value.as_duration()) {
        (_, Some(span)) if value.is_duration() || value.as_f64() < 1.0 => {
            let seconds = span.num_seconds();
            let (sign, seconds) = (if seconds < 0 { "-" } else { "" }, seconds.unsigned_abs());
            format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
        (Some(moment), _) if value.as_f64().fract() == 0.0 => moment.date().to_string(),
        (Some(moment), _) => moment.to_string(),
        (None, _) => cell.to_string(),
    }
}
