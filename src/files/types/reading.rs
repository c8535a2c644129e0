//! How a column's cells become values.

use datafusion::arrow::array::{ArrayRef, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, exec_datafusion_err};

use crate::files::options::ReadOptions;
use crate::files::values::notation::Notation;

#[derive(Clone, Debug)]
pub struct Reading {
    pub data_type: DataType,
    /// `None` takes cells as they are.
    pub notation: Option<Notation>,
    /// Whether its cells have decimal commas, or dates with the year last.
    pub is_foreign: bool,
}

impl Reading {
    pub fn plain(data_type: DataType) -> Self {
        Self { data_type, notation: None, is_foreign: false }
    }

    pub fn is_text(&self) -> bool {
        self.data_type == DataType::Utf8 && self.notation.is_none()
    }

    pub fn array(
        &self,
        name: &str,
        cells: impl Iterator<Item = impl AsRef<str>>,
        options: &ReadOptions,
    ) -> Result<ArrayRef> {
        let mut texts = StringBuilder::new();
        for cell in cells {
            let cell = cell.as_ref();
            if options.is_null(cell) {
                texts.append_null();
            } else {
                let value = self.notation.and_then(|notation| notation.read(cell));
                texts.append_value(value.as_ref().map_or(cell, |value| &value.text));
            }
        }
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        cast_with_options(&texts.finish(), &self.data_type, &strict).map_err(|cause| {
            let advice = matches!(self.data_type, DataType::Timestamp(TimeUnit::Nanosecond, _))
                .then(|| {
                    let flag = options.flag(&format!("types={name}:timestamp"));
                    format!("; {flag} cuts them to microseconds, which reach further")
                });
            exec_datafusion_err!("column {name}: {cause}{}", advice.unwrap_or_default())
        })
    }
}
