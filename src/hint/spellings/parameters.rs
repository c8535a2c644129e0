//! Puts bound values in place of `$1`, `$name` and `?`.
//!
//! A value becomes a literal in the syntax tree. It is never text that is parsed, and it can stand
//! wherever a literal can, such as in `LIMIT` or `VALUES`.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{Array, Expr, Value, VisitorMut};

use super::tree::{call, flow, rewrite};

/// The value of a parameter.
#[derive(Clone, Debug)]
pub enum Parameter {
    /// SQL's `NULL`.
    Null,
    /// True or false.
    Boolean(bool),
    /// A whole number.
    Integer(i64),
    /// A string.
    Text(String),
    /// A binary string.
    Bytes(Vec<u8>),
    /// A value as text, and the name of the Arrow type that it is cast to.
    Typed(String, String),
    /// A list of values.
    List(Vec<Parameter>),
}

impl Parameter {
    fn literal(&self) -> Result<Expr> {
        let text = |text: &String| Expr::value(Value::SingleQuotedString(text.clone()));
        Ok(match self {
            Self::Null => Expr::value(Value::Null),
            Self::Boolean(value) => Expr::value(Value::Boolean(*value)),
            Self::Integer(value) => Expr::value(Value::Number(value.to_string(), false)),
            Self::Text(value) => text(value),
            Self::Bytes(bytes) => {
                let digits = bytes.iter().map(|byte| format!("{byte:02x}"));
                Expr::value(Value::HexStringLiteral(Vec::from_iter(digits).concat()))
            }
            Self::Typed(value, data_type) => {
                call("arrow_cast", vec![text(value), text(data_type)])?
            }
            Self::List(items) => {
                let elem = items.iter().map(Self::literal).collect::<Result<_>>()?;
                Expr::Array(Array { elem, named: false })
            }
        })
    }
}

/// The values of a script's parameters, each under its name or its number.
#[derive(Clone, Default)]
pub struct Parameters {
    values: Vec<(String, Parameter)>,
    used: HashSet<String>,
    /// How many times `?` has occurred.
    unnamed: usize,
}

impl Parameters {
    /// A value that is given by its place is named `1`, `2` and so on.
    pub fn new(values: Vec<(String, Parameter)>) -> Self {
        Self { values, ..Self::default() }
    }

    /// Fails if a value has been used by none of the statements.
    pub fn check_used(&self) -> Result<()> {
        match self.values.iter().find(|(name, _)| !self.used.contains(name)) {
            Some((name, _)) => {
                plan_err!("a value is given for ${name}, which the query does not have")
            }
            None => Ok(()),
        }
    }

    /// Without values it does nothing, so that `PREPARE` keeps its own placeholders.
    pub(crate) fn bind(&mut self, statement: &mut Statement) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        rewrite(statement, self)
    }

    fn literal(&mut self, placeholder: &str) -> Result<Expr> {
        self.unnamed += usize::from(placeholder == "?");
        let name =
            if placeholder == "?" { self.unnamed.to_string() } else { placeholder[1..].into() };
        let found = self.values.iter().find(|(own, _)| *own == name);
        let (_, value) =
            found.ok_or_else(|| plan_datafusion_err!("no value is given for ${name}"))?;
        self.used.insert(name);
        value.literal()
    }
}

impl VisitorMut for Parameters {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        let Expr::Value(value) = &*expr else { return ControlFlow::Continue(()) };
        let Value::Placeholder(name) = &value.value else { return ControlFlow::Continue(()) };
        flow(self.literal(name).map(|literal| *expr = literal))
    }
}
