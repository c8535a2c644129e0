//! The first pass over JSON, which settles the columns from every row.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use hashbrown::HashMap;
use serde_json::Value;

use super::Source;

/// How much of the first objects is searched for the order of their keys.
const KEY_BYTES: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Survey {
    pub rows: usize,
    /// Whether any file is more than one object to a line.
    pub is_free_form: bool,
    pub bare_values: BareValues,
    start: String,
}

impl Survey {
    pub fn of(sources: &[Source]) -> Result<(Self, Schema)> {
        let (mut survey, mut failure, mut bytes) = (Self::default(), None, vec![]);
        let (mut sources, mut open) = (sources.iter().peekable(), None);
        let mut next_object = || -> Result<Option<Value>> {
            while let Some(source) = sources.peek() {
                let blame = |cause| source.file.blame(cause);
                let objects = match &mut open {
                    Some(objects) => objects,
                    None => open.insert(source.objects().map_err(blame)?),
                };
                if objects.read(&mut bytes).map_err(blame)? {
                    let mut object = serde_json::from_slice(&bytes).map_err(|cause| {
                        let place = objects.place();
                        blame(exec_datafusion_err!(
                            "{place} is not valid JSON: {cause} of the item"
                        ))
                    })?;
                    survey.add(&mut object, &bytes);
                    return Ok(Some(object));
                }
                survey.is_free_form |= !objects.are_lines;
                (open, _) = (None, sources.next());
            }
            Ok(None)
        };
        let objects = std::iter::from_fn(|| next_object().map_err(|it| failure = Some(it)).ok()?);
        let schema = infer_json_schema_from_iterator(objects.map(Ok));
        failure.map_or(Ok(()), Err)?;
        let schema = survey.in_written_order(&schema?);
        if schema.fields().is_empty() {
            return exec_err!("it holds no object with a field");
        }
        Ok((survey, schema))
    }

    /// Whether a column or a field of text has other values too, which DataFusion's reader refuses.
    pub fn has_mixed_column(&self, schema: &Schema) -> bool {
        self.bare_values.meet_text(&DataType::Struct(schema.fields().clone()))
    }

    fn add(&mut self, object: &mut Value, bytes: &[u8]) {
        self.rows += 1;
        self.bare_values.add(object);
        if self.start.len() < KEY_BYTES {
            self.start += &String::from_utf8_lossy(bytes);
        }
    }

    /// Arrow sorts the keys by name.
    fn in_written_order(&self, schema: &Schema) -> Schema {
        let (start, mut fields) = (&self.start, schema.fields().to_vec());
        fields.sort_by_cached_key(|field| {
            let key = Value::from(field.name().as_str()).to_string();
            let is_key =
                |&(at, _): &(usize, &str)| start[at + key.len()..].trim_start().starts_with(':');
            start.match_indices(&key).find(is_key).map_or(usize::MAX, |(at, _)| at)
        });
        Schema::new(fields)
    }
}

/// Where numbers and booleans have been seen.
#[derive(Default)]
pub(super) struct BareValues {
    is_here: bool,
    /// Whether one is beyond 64 bits.
    pub is_huge: bool,
    pub fields: HashMap<String, Self>,
}

impl BareValues {
    /// Also drops the nulls from lists, as Arrow's inference refuses them among objects or lists.
    fn add(&mut self, value: &mut Value) {
        match value {
            Value::Number(_) | Value::Bool(_) => {
                self.is_here = true;
                self.is_huge |= value.as_f64().is_some_and(|it| it.abs() >= i64::MAX as f64);
            }
            Value::Array(items) => {
                items.retain(|item| !item.is_null());
                items.iter_mut().for_each(|item| self.add(item));
            }
            Value::Object(fields) => fields
                .iter_mut()
                .for_each(|(key, value)| self.fields.entry_ref(key).or_default().add(value)),
            Value::Null | Value::String(_) => {}
        }
    }

    fn meet_text(&self, data_type: &DataType) -> bool {
        match data_type {
            DataType::List(item) => self.meet_text(item.data_type()),
            DataType::Struct(fields) => fields.iter().any(|field| {
                self.fields.get(field.name()).is_some_and(|seen| seen.meet_text(field.data_type()))
            }),
            other => self.is_here && other.is_string(),
        }
    }
}
