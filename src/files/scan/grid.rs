//! Delimited text and workbooks.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;

use super::clean::{self, Clean};
use super::opened::Opened;
use super::reader::{self, Batches, Reader};
use crate::files::format::Kind;
use crate::files::layout::row::BATCH_ROWS;
use crate::files::locate::file::SMALL_BYTES;
use crate::files::locate::location::Location;
use crate::files::options::ReadOptions;
use crate::files::types::grid::Grid;
use crate::files::types::survey::{Depth, Survey, survey};

pub fn open(location: &Location, options: ReadOptions) -> Result<Opened> {
    let warn = |warning: String| log::warn!("{warning}");
    let may_list = location.bytes() > SMALL_BYTES
        && location.kind != Kind::Workbook
        && location.can_be_listed();
    if may_list
        && let Ok(Survey { grid, warnings, .. }) = survey(location, &options, Depth::Start)
        && let Some(Clean { listing, footers }) = clean::check(&grid, location, &options)
    {
        warnings.into_iter().chain(footers).for_each(warn);
        return Ok(Opened::Listed(listing.into()));
    }
    let Survey { grid, cells, warnings } = survey(location, &options, Depth::Whole)?;
    warnings.into_iter().for_each(warn);
    match may_list.then(|| clean::check(&grid, location, &options)).flatten() {
        Some(clean) => Ok(Opened::Listed(clean.listing.into())),
        None => reader::by_size(GridReader { grid, options }, location, cells),
    }
}

#[derive(Debug)]
struct GridReader {
    grid: Grid,
    options: ReadOptions,
}

impl Reader for GridReader {
    fn schema(&self) -> &Schema {
        &self.grid.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        let Self { grid, options } = self;
        let mut rows = grid.sources[nth].rows(options)?.peekable();
        Ok(Box::new(std::iter::from_fn(move || {
            rows.peek()?;
            let rows = rows.by_ref().take(BATCH_ROWS).collect::<Result<Vec<_>>>();
            Some(rows.and_then(|rows| grid.batch(nth, &rows, options)))
        })))
    }
}
