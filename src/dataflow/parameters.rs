//! The values of a script's parameters, and of other expressions that are constant for a run.

use std::cell::RefCell;
use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::expression::{Scope, Value};
use super::fault::{At, Checked, Fault, fail};
use super::functions::convert;
use super::script::{Parameter, Script, parse_expression, type_name};
use super::stream::Stream;

pub(super) struct Constants<'a> {
    script: &'a Script,
    arguments: &'a HashMap<String, String>,
    simplifier: ExprSimplifier,
    /// `None` while a parameter's default is being worked out.
    known: RefCell<HashMap<String, Option<ScalarValue>>>,
    no_columns: Stream,
}

impl<'a> Constants<'a> {
    pub fn new(
        script: &'a Script,
        arguments: &'a HashMap<String, String>,
        state: &SessionState,
    ) -> Checked<Self> {
        let context = SimplifyContext::builder()
            .with_config_options(state.config_options().clone())
            .with_query_execution_start_time(state.execution_props().query_execution_start_time);
        let no_columns = Stream::new(LogicalPlanBuilder::empty(true).build()?);
        Ok(Self {
            script,
            arguments,
            simplifier: ExprSimplifier::new(context.build()),
            known: RefCell::default(),
            no_columns,
        })
    }

    /// A scope without columns.
    pub fn scope(&self) -> Scope<'_> {
        Scope::new(self, &self.no_columns)
    }

    pub fn evaluate(&self, expr: &Expr) -> Checked<ScalarValue> {
        if expr.any_column_refs() {
            return fail("this must be a constant, not depend on a column");
        }
        match self.simplifier.simplify(self.simplifier.coerce(expr.clone(), &DFSchema::empty())?)? {
            Expr::Literal(value, _) => Ok(value),
            _ => fail("this must be a constant, and has no value"),
        }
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
