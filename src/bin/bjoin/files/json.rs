//! JSON: an array of objects, or one object after another.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use encoding_rs::UTF_8;
use serde_json::{Deserializer, Value};

use super::encoding::{Detected, decoded};
use super::listing::{Format, Listing};
use super::location::{File, Location};
use super::options::ReadOptions;
use super::reader::{self, BATCH_ROWS, Batches, Reader};
use super::{Opened, SMALL_BYTES};
use crate::notices::warn;

const KEY_BYTES: u64 = 1 << 16;

pub(super) fn open(location: &Location, options: &ReadOptions) -> Result<Opened> {
    let is_large = location.bytes() > SMALL_BYTES && location.can_be_listed();
    if is_large && location.files.iter().all(|file| is_plain(file, options)) {
        return Ok(Opened::Listed(Listing { location: location.clone(), format: Format::Json }));
    }
    let objects = |file| objects_in(file, options).map_err(|cause| file.blame(cause));
    let by_file = location.files.iter().map(objects).collect::<Result<Vec<_>>>()?;
    let schema = infer_json_schema_from_iterator(by_file.iter().flatten().map(Ok))?;
    let schema = in_written_order(&schema, &location.files[0]);
    if schema.fields().is_empty() {
        return exec_err!("it holds no object with a field");
    }
    reader::in_memory(Objects { schema, by_file }, location)
}

#[derive(Debug)]
struct Objects {
    schema: SchemaRef,
    by_file: Vec<Vec<Value>>,
}

impl Reader for Objects {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn batches(&self, nth: usize) -> Result<Batches<'_>> {
        let builder = ReaderBuilder::new(Arc::clone(&self.schema)).with_coerce_primitive(true);
        let mut decoder = builder.build_decoder()?;
        Ok(Box::new(self.by_file[nth].chunks(BATCH_ROWS).filter_map(move |objects| {
            let batch = decoder.serialize(objects).and_then(|()| decoder.flush());
            batch.map_err(Into::into).transpose()
        })))
    }
}

/// Arrow sorts the keys by name.
pub(super) fn in_written_order(schema: &Schema, file: &File) -> SchemaRef {
    // Without its zero bytes, UTF-16 shows its ASCII keys.
    let start =
        String::from_utf8_lossy(&file.start(KEY_BYTES).unwrap_or_default()).replace('\0', "");
    let mut fields = schema.fields().to_vec();
    fields.sort_by_cached_key(|field| {
        let key = Value::from(field.name().as_str()).to_string();
        let is_key =
            |&(at, _): &(usize, &str)| start[at + key.len()..].trim_start().starts_with(':');
        start.match_indices(&key).find(is_key).map_or(usize::MAX, |(at, _)| at)
    });
    Arc::new(Schema::new(fields))
}

/// Whether it is UTF-8 without a byte-order mark, and holds an array or an object a line.
fn is_plain(file: &File, options: &ReadOptions) -> bool {
    let start = file.start(SMALL_BYTES).unwrap_or_default();
    let first_line = start.trim_ascii_start().split(|&byte| byte == b'\n').next();
    matches!(first_line.map(<[u8]>::trim_ascii), Some([b'[', ..] | [b'{', .., b'}']))
        && Detected::of(file, options, u64::MAX).is_ok_and(|found| found.encoding == UTF_8)
}

fn objects_in(file: &File, options: &ReadOptions) -> Result<Vec<Value>> {
    let detected = Detected::of(file, options, u64::MAX)?;
    if let Some(warning) = detected.warning(options) {
        warn(file.about(&warning));
    }
    let mut objects = vec![];
    for value in Deserializer::from_reader(decoded(file.open()?, detected.encoding)).into_iter() {
        match value.map_err(|cause| exec_datafusion_err!("it is not valid JSON: {cause}"))? {
            Value::Array(items) => objects.extend(items),
            value => objects.push(value),
        }
    }
    match objects.iter().position(|value| !value.is_object()) {
        Some(at) => exec_err!("item {} is not an object, so it cannot be a row", at + 1),
        None => Ok(objects),
    }
}
