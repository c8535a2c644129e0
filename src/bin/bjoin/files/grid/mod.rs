//! Tables that people keep: delimited text and workbooks.
//!
//! ```text
//! delimiter, delimited ─┐
//!                       ├─► source, layout ─► survey: profile, typing ─┬─► clean: DataFusion's reader
//! sheet ────────────────┘                                              └─► table: our own reader
//! ```

mod clean;
mod dates;
mod delimited;
mod delimiter;
mod grammar;
mod layout;
mod line_matcher;
mod notation;
mod numbers;
mod oddities;
mod profile;
mod row;
mod sheet;
mod source;
mod survey;
mod table;
mod typing;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;

use clean::Clean;
pub(super) use notation::Notation;
use survey::{Depth, Survey, survey};
use table::GridReader;

use super::location::{Kind, Location};
use super::options::{Purpose, ReadOptions};
use super::{Opened, SMALL_BYTES, reader};
use crate::notices::warn;

/// The rows that the delimiter and the header are judged from.
const SAMPLE_ROWS: usize = 200;

pub(super) fn open(location: &Location, mut options: ReadOptions) -> Result<Opened> {
    if location.kind == Kind::Bed && options.columns.is_none() && options.header.is_none() {
        // Chromosomes 1 to 22 are names too.
        options.types.insert(0, ("chrom".into(), DataType::Utf8));
    }
    let may_list = location.bytes() > SMALL_BYTES
        && location.kind != Kind::Workbook
        && location.can_be_listed();
    if may_list
        && let Ok(Survey { grid, warnings, .. }) = survey(location, &options, Depth::Start)
        && let Some(Clean { listing, footers }) = clean::check(&grid, location, &options)
    {
        warnings.into_iter().chain(footers).for_each(warn);
        return Ok(Opened::Listed(listing));
    }
    let Survey { grid, cells, warnings } = survey(location, &options, Depth::Whole)?;
    warnings.into_iter().for_each(warn);
    match may_list.then(|| clean::check(&grid, location, &options)).flatten() {
        Some(clean) => Ok(Opened::Listed(clean.listing)),
        None => reader::by_size(GridReader { grid, options }, location, cells),
    }
}

/// The column of this name that a flow declares.
fn declared<'a>(options: &'a ReadOptions, name: &str) -> Option<&'a FieldRef> {
    let Purpose::Flow(Some(schema)) = &options.purpose else { return None };
    let name = key(name);
    schema.fields().iter().find(|field| key(field.name()) == name)
}

/// A name as SQL spells it without quotes. A header that wraps in its cell becomes one line.
fn key(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}
