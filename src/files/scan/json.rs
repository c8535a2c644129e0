//! JSON: an array of objects, or one object after another.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;

use super::listing::{Format, Listing};
use super::opened::Opened;
use super::reader::{self, Batches, Reader};
use crate::files::locate::file::{File, SMALL_BYTES};
use crate::files::locate::location::Location;
use crate::files::options::ReadOptions;
use crate::files::types::json::shape::Shape;
use crate::files::types::json::source::Source;
use crate::files::types::json::survey::Survey;

pub fn open(location: &Location, options: ReadOptions) -> Result<Opened> {
    let reader = JsonReader::new(&location.files, options)?;
    let JsonReader { schema, survey, sources, .. } = &reader;

    let needs_our_reader = |field: &Shape| {
        field.is_uneven || field.is_mixed() || field.reading.is_some() && field.has_odd_string
    };
    // DataFusion's reader of arrays fails on a file that is large enough to be split.
    if location.bytes() > SMALL_BYTES
        && location.can_be_listed()
        && sources.iter().all(Source::is_plain_utf8)
        && !survey.is_free_form
        && !survey.has_numbers_as_text
        && !survey.shape.has(needs_our_reader)
    {
        let format = Format::JsonLines { schema: schema.clone() };
        return Ok(Opened::Listed(Listing::new(location, format).into()));
    }
    let cells = survey.rows * schema.fields().len();
    reader::by_size(reader, location, cells)
}

#[derive(Debug)]
pub(super) struct JsonReader {
    schema: SchemaRef,
    survey: Survey,
    sources: Vec<Source>,
    options: ReadOptions,
}

impl JsonReader {
    pub fn new(files: &[File], options: ReadOptions) -> Result<Self> {
        let source = |file| Source::new(file, &options).map_err(|cause| file.blame(cause));
        let sources = files.iter().map(source).collect::<Result<Vec<_>>>()?;
        let survey = Survey::of(&sources, &options)?;
        let no_rows = RecordBatch::new_empty(survey.written.clone());
        Ok(Self { schema: survey.typed(no_rows, &options)?.schema(), survey, sources, options })
    }
}

impl Reader for JsonReader {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        let batches = self.sources[nth].batches(&self.survey.written, &self.survey.shape)?;
        Ok(Box::new(batches.map(|batch| self.survey.typed(batch?, &self.options))))
    }
}
