//! JSON: an array of objects, or one object after another.

mod long_numbers;
mod objects;
mod survey;

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::common::Result;
use encoding_rs::{Encoding, UTF_8};

use objects::Objects;
use survey::Survey;

use super::encoding::{Detected, decoded};
use super::listing::{Format, Listing};
use super::location::{File, Location};
use super::options::ReadOptions;
use super::reader::{self, BATCH_ROWS, Batches, Reader};
use super::{Opened, SMALL_BYTES};
use crate::notices::warn;

pub(super) fn open(location: &Location, options: &ReadOptions) -> Result<Opened> {
    let source = |file| Source::new(file, options).map_err(|cause| file.blame(cause));
    let sources = location.files.iter().map(source).collect::<Result<Vec<_>>>()?;
    let (survey, schema) = Survey::of(&sources)?;
    let schema = Arc::new(long_numbers::exact(&schema, &survey.bare_values, &sources)?);

    // DataFusion's reader of arrays fails on a file that is large enough to be split.
    if location.bytes() > SMALL_BYTES
        && location.can_be_listed()
        && sources.iter().all(Source::is_plain_utf8)
        && !survey.is_free_form
        && !survey.has_mixed_column(&schema)
    {
        let format = Format::JsonLines { schema };
        return Ok(Opened::Listed(Listing { location: location.clone(), format }));
    }
    let cells = survey.rows * schema.fields().len();
    reader::by_size(JsonReader { schema, sources }, location, cells)
}

#[derive(Debug)]
struct Source {
    file: File,
    encoding: &'static Encoding,
}

impl Source {
    fn new(file: &File, options: &ReadOptions) -> Result<Self> {
        let detected = Detected::of(file, options, u64::MAX)?;
        if let Some(warning) = detected.warning(options) {
            warn(file.about(&warning));
        }
        Ok(Self { file: file.clone(), encoding: detected.encoding })
    }

    fn is_plain_utf8(&self) -> bool {
        self.encoding == UTF_8 && !self.file.has_byte_order_mark()
    }

    fn objects(&self) -> Result<Objects> {
        Ok(Objects::new(decoded(self.file.open()?, self.encoding)))
    }

    fn batches(&self, schema: &SchemaRef) -> Result<Batches<'static>> {
        let builder = ReaderBuilder::new(Arc::clone(schema)).with_batch_size(BATCH_ROWS);
        let mut decoder = builder.with_coerce_primitive(true).build_decoder()?;
        let (mut objects, mut object) = (self.objects()?, vec![]);
        let mut next_batch = move || {
            while decoder.len() < BATCH_ROWS && objects.read(&mut object)? {
                decoder.decode(&object)?;
            }
            Ok(decoder.flush()?)
        };
        Ok(Box::new(std::iter::from_fn(move || next_batch().transpose())))
    }
}

#[derive(Debug)]
struct JsonReader {
    schema: SchemaRef,
    sources: Vec<Source>,
}

impl Reader for JsonReader {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        self.sources[nth].batches(&self.schema)
    }
}
