//! One file of JSON.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use encoding_rs::{Encoding, UTF_8};
use serde_json::Value;

use super::shape::Shape;
use crate::files::decode::{decoded, encoding_of};
use crate::files::layout::objects::Objects;
use crate::files::layout::row::BATCH_ROWS;
use crate::files::locate::file::File;
use crate::files::options::ReadOptions;

#[derive(Debug)]
pub struct Source {
    pub file: File,
    encoding: &'static Encoding,
}

pub fn parsed(bytes: &[u8], objects: &Objects) -> Result<Value> {
    serde_json::from_slice(bytes).map_err(|cause| invalid(objects, cause))
}

fn invalid(objects: &Objects, cause: serde_json::Error) -> DataFusionError {
    exec_datafusion_err!("{} is not valid JSON: {cause} of the item", objects.place())
}

impl Source {
    pub fn new(file: &File, options: &ReadOptions) -> Result<Self> {
        let mut warnings = vec![];
        let encoding = encoding_of(file, options, u64::MAX, &mut warnings)?;
        warnings.iter().for_each(|warning| log::warn!("{}", file.about(warning)));
        Ok(Self { file: file.clone(), encoding })
    }

    pub fn is_plain_utf8(&self) -> bool {
        self.encoding == UTF_8 && !self.file.has_byte_order_mark()
    }

    pub fn objects(&self) -> Result<Objects> {
        Ok(Objects::new(decoded(self.file.open()?, self.encoding)))
    }

    pub fn batches<'a>(
        &self,
        schema: &SchemaRef,
        shape: &'a Shape,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<'a>> {
        let mut decoder = ReaderBuilder::new(Arc::clone(schema))
            .with_batch_size(BATCH_ROWS)
            .with_coerce_primitive(true)
            .build_decoder()?;
        let (mut objects, mut object, has_uneven) =
            (self.objects()?, vec![], shape.has(|field| field.is_uneven));
        let mut next_batch = move || {
            while decoder.len() < BATCH_ROWS && objects.read(&mut object)? {
                if has_uneven {
                    let mut quoted = String::new();
                    serde_json::from_slice(&object)
                        .and_then(|value| shape.quote_uneven(value, &mut quoted))
                        .map_err(|cause| invalid(&objects, cause))?;
                    object = quoted.into();
                }
                decoder.decode(&object)?;
            }
            Ok(decoder.flush()?)
        };
        Ok(std::iter::from_fn(move || next_batch().transpose()))
    }
}
