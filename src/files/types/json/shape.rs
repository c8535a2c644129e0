//! What has been seen in a field of JSON, in all rows and inside any lists.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::Result;
use hashbrown::HashMap;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::files::options::ReadOptions;
use crate::files::types::profile::Profile;
use crate::files::types::reading::Reading;

/// After so many strings without a date or a time, a field is text.
const TELLING_STRINGS: usize = 1000;

#[derive(Debug, Default)]
pub struct Shape {
    /// With the names of the fields around it.
    pub name: String,
    /// Among its parent's fields.
    place: usize,
    /// How many lists lie around the values, and whether those are objects.
    leaf: Option<(usize, bool)>,
    deepest_list: usize,
    /// Whether no one type holds all its values, so that they stay JSON text.
    pub is_uneven: bool,
    has_booleans: bool,
    has_integers: bool,
    has_floats: bool,
    /// Whether a number is beyond 64 bits.
    pub is_huge: bool,
    /// The place of its strings' profile.
    pub strings: Option<usize>,
    /// Whether Arrow's reader would not take one of them for a date or a time.
    pub has_odd_string: bool,
    pub reading: Option<Reading>,
    pub fields: HashMap<String, Self>,
}

pub struct Strings<'a> {
    pub profiles: Vec<Profile>,
    pub options: &'a ReadOptions,
    pub line: usize,
}

fn is_iso(text: &str) -> bool {
    let is_rest = |rest: &[u8]| rest.iter().all(|byte| b"0123456789.:+-Z".contains(byte));
    match text.as_bytes() {
        [_, _, _, _, b'-', _, _, b'-', _, _]
        | [b'0' | b'1', _, b':', _, _, b':', _, _]
        | [b'2', b'0'..=b'3', b':', _, _, b':', _, _] => is_rest(text.as_bytes()),
        [_, _, _, _, b'-', _, _, b'-', _, _, b'T' | b' ', _, _, b':', _, _, b':', rest @ ..] => {
            is_rest(rest)
        }
        _ => false,
    }
}

fn without_spaces(json: &str) -> String {
    let (mut is_in_string, mut is_escaped) = (false, false);
    let is_kept = |&next: &char| {
        is_in_string ^= next == '"' && !is_escaped;
        is_escaped = next == '\\' && !is_escaped;
        is_in_string || !next.is_ascii_whitespace()
    };
    json.chars().filter(is_kept).collect()
}

impl Shape {
    pub fn add(&mut self, value: &Value, depth: usize, strings: &mut Strings) {
        match value {
            Value::Null => return,
            Value::Array(items) => {
                self.deepest_list = self.deepest_list.max(depth + 1);
                self.is_uneven |= self.leaf.is_some_and(|(known, _)| known <= depth);
                return items.iter().for_each(|item| self.add(item, depth + 1, strings));
            }
            Value::Bool(_) => self.has_booleans = true,
            Value::Number(number) if number.is_i64() => self.has_integers = true,
            Value::Number(number) => {
                self.has_floats = true;
                self.is_huge |= number.as_f64().is_some_and(|it| it.abs() >= i64::MAX as f64);
            }
            Value::String(text) => self.add_string(text, strings),
            Value::Object(fields) => {
                for (key, value) in fields {
                    let place = self.fields.len();
                    let new = || {
                        let name = if self.name.is_empty() {
                            key.clone()
                        } else {
                            format!("{}.{key}", self.name)
                        };
                        Self { name, place, ..Self::default() }
                    };
                    self.fields.entry_ref(key).or_insert_with(new).add(value, 0, strings);
                }
            }
        }
        let leaf = (depth, value.is_object());
        self.is_uneven |= *self.leaf.get_or_insert(leaf) != leaf || self.deepest_list > depth;
    }

    fn add_string(&mut self, text: &str, Strings { profiles, options, line }: &mut Strings) {
        let place = *self.strings.get_or_insert_with(|| {
            profiles.push(Profile::new());
            profiles.len() - 1
        });
        let profile = &mut profiles[place];
        self.has_odd_string = self.has_odd_string || !is_iso(text) || options.is_null(text);
        let is_text =
            profile.cells >= TELLING_STRINGS && profile.dates.cells + profile.times.cells == 0;
        if !is_text && !options.is_null(text.trim()) {
            profile.add_text(text.trim(), *line);
        }
    }

    /// Whether strings, numbers and booleans are mixed, which makes text.
    pub fn is_mixed(&self) -> bool {
        let kinds =
            [self.strings.is_some(), self.has_booleans, self.has_integers || self.has_floats];
        kinds.into_iter().filter(|&is_seen| is_seen).count() > 1
    }

    /// Whether it holds of any field, at any depth.
    pub fn has(&self, test: fn(&Self) -> bool) -> bool {
        test(self) || self.fields.values().any(|field| field.has(test))
    }

    /// The fields that make columns or parts of them.
    pub fn visit(&mut self, visit: &mut impl FnMut(&mut Self)) {
        let mut fields: Vec<&mut Self> = self.fields.values_mut().collect();
        fields.sort_by_key(|field| field.place);
        for field in fields {
            visit(field);
            if !field.is_uneven {
                field.visit(visit);
            }
        }
    }

    /// With strings as text.
    pub fn arrow_fields(&self) -> Fields {
        let mut fields: Vec<(&String, &Self)> = self.fields.iter().collect();
        fields.sort_by_key(|(_, field)| field.place);
        fields.into_iter().map(|(name, field)| Field::new(name, field.data_type(), true)).collect()
    }

    fn data_type(&self) -> DataType {
        let leaf = match self.leaf {
            _ if self.is_uneven => return DataType::Utf8,
            None => DataType::Null,
            Some((_, true)) => DataType::Struct(self.arrow_fields()),
            _ if self.strings.is_some() || self.is_mixed() => DataType::Utf8,
            _ if self.has_booleans => DataType::Boolean,
            _ if self.has_floats => DataType::Float64,
            _ => DataType::Int64,
        };
        (0..self.deepest_list).fold(leaf, |item, _| DataType::new_list(item, true))
    }

    /// Writes the value with its uneven parts as strings. Numbers stay as they are written.
    pub fn quote_uneven(&self, value: &RawValue, out: &mut String) -> serde_json::Result<()> {
        let text = value.get();
        match text.as_bytes()[0] {
            b'n' => *out += text,
            _ if self.is_uneven => *out += &serde_json::to_string(&without_spaces(text))?,
            b'[' => {
                out.push('[');
                for (nth, item) in
                    serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter().enumerate()
                {
                    out.extend((nth > 0).then_some(','));
                    self.quote_uneven(item, out)?;
                }
                out.push(']');
            }
            b'{' => {
                out.push('{');
                let fields = serde_json::from_str::<BTreeMap<String, &RawValue>>(text)?;
                for (nth, (key, value)) in fields.into_iter().enumerate() {
                    out.extend((nth > 0).then_some(','));
                    *out += &(serde_json::to_string(&key)? + ":");
                    match self.fields.get(&key) {
                        Some(field) => field.quote_uneven(value, out)?,
                        None => *out += value.get(),
                    }
                }
                out.push('}');
            }
            _ => *out += text,
        }
        Ok(())
    }

    /// Turns strings into dates and times.
    pub fn typed(&self, array: &ArrayRef, options: &ReadOptions) -> Result<ArrayRef> {
        let retyped = |field: &Field, array: &ArrayRef| {
            Arc::new(field.clone().with_data_type(array.data_type().clone()))
        };
        Ok(match (array.data_type(), &self.reading) {
            (DataType::Struct(fields), _) if !fields.is_empty() => {
                let mut columns = vec![];
                for (field, column) in fields.iter().zip(array.as_struct().columns()) {
                    let column = self.fields[field.name()].typed(column, options)?;
                    columns.push((retyped(field, &column), column));
                }
                let (fields, columns): (Vec<_>, _) = columns.into_iter().unzip();
                Arc::new(StructArray::try_new(fields.into(), columns, array.nulls().cloned())?)
            }
            (DataType::List(item), _) => {
                let list = array.as_list::<i32>();
                let items = self.typed(list.values(), options)?;
                Arc::new(ListArray::try_new(
                    retyped(item, &items),
                    list.offsets().clone(),
                    items,
                    list.nulls().cloned(),
                )?)
            }
            (DataType::Utf8, Some(reading)) => {
                let cells = array.as_string::<i32>().iter().map(|cell| cell.unwrap_or("").trim());
                reading.array(&self.name, cells, options)?
            }
            _ => Arc::clone(array),
        })
    }
}
