//! The values of a script's parameters.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::lit;

use super::constants::Constants;
use super::fault::{At, Checked, Fault};
use super::scope::Scope;
use super::script::{Parameter, parse_expression, type_name};
use super::values::convert::convert;
use super::values::value::Value;

impl Constants<'_> {
    /// A scope without columns.
    pub fn scope(&self) -> Scope<'_> {
        Scope::new(self, &self.no_columns)
    }

    pub fn parameter(&self, name: &str) -> Checked<ScalarValue> {
        let parameter = self.script.parameter(name, None)?;
        if let Some(known) = self.known.borrow().get(name) {
            return known
                .clone()
                .ok_or_else(|| Fault::new(format!("the default of ${name} depends on itself")));
        }
        self.known.borrow_mut().insert(name.into(), None);
        let value = match self.arguments.get(name) {
            Some(text) => self.given(parameter, text).ok_or_else(|| {
                let declared = type_name(&parameter.column.data_type);
                Fault::new(format!(
                    "the value given for ${name}, '{text}', is not of type {declared}"
                ))
                .at(parameter.column.span.clone())
            })?,
            None => {
                let missing = || {
                    Fault::new(format!(
                        "${name} has no default; give it a value with --param {name}=VALUE"
                    ))
                };
                let default = self.script.default_of(parameter)?.ok_or_else(missing)?;
                self.as_declared(parameter, &self.scope().lower(&default)?).at(&default.span)?
            }
        };
        self.known.borrow_mut().insert(name.into(), Some(value.clone()));
        Ok(value)
    }

    fn given(&self, parameter: &Parameter, text: &str) -> Option<ScalarValue> {
        let value = match parameter.column.data_type {
            DataType::List(_) => self.scope().lower(&parse_expression(text)?).ok()?,
            _ => Value { expr: lit(text), data_type: DataType::Utf8 },
        };
        self.as_declared(parameter, &value).ok().filter(|value| !value.is_null())
    }

    fn as_declared(&self, parameter: &Parameter, value: &Value) -> Checked<ScalarValue> {
        self.evaluate(&convert(value, &parameter.column.data_type, None)?)
    }
}
