//! A row of the table of functions, and the arguments of one call.

use std::ops::RangeInclusive;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};

use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::scope::Scope;
use crate::dataflow::script::{Node, TIMESTAMP};
use crate::dataflow::values::convert::convert;
use crate::dataflow::values::value::Value;

pub const MANY: usize = usize::MAX;

type Lower = fn(&Call) -> Checked<Expr>;

pub struct Function {
    pub name: &'static str,
    arguments: RangeInclusive<usize>,
    /// The later arguments read `#item` and its kin, so the function lowers them itself.
    pub plain_arguments: usize,
    pub lower: Lower,
}

pub const fn function(
    name: &'static str,
    arguments: RangeInclusive<usize>,
    lower: Lower,
) -> Function {
    Function { name, arguments, plain_arguments: MANY, lower }
}

pub const fn over_items(
    name: &'static str,
    plain_arguments: usize,
    arguments: usize,
    lower: Lower,
) -> Function {
    Function { name, arguments: arguments..=arguments, plain_arguments, lower }
}

impl Function {
    pub fn check_count(&self, count: usize) -> Checked<()> {
        let wanted = match (*self.arguments.start(), *self.arguments.end()) {
            _ if self.arguments.contains(&count) => return Ok(()),
            (least, MANY) => format!("at least {least}"),
            (least, most) if least == most => least.to_string(),
            (least, most) => format!("{least} to {most}"),
        };
        fail(format!("{}() is supported with {wanted} arguments, not {count}", self.name))
    }
}

/// The arguments of one call. As in Spark, each is converted to the type that the function needs.
pub struct Call<'a> {
    pub scope: &'a Scope<'a>,
    pub values: Vec<Value>,
    pub nodes: Vec<&'a Node>,
    /// Lowers a node in this scope, or in one made from it.
    pub lower: fn(&Scope, &Node) -> Checked<Value>,
}

impl Call<'_> {
    pub fn expr(&self, nth: usize) -> Expr {
        self.values[nth].expr.clone()
    }

    pub fn has(&self, nth: usize) -> bool {
        nth < self.values.len()
    }

    pub fn text(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Utf8, None)
    }

    pub fn text_or(&self, nth: usize, default: &str) -> Checked<Expr> {
        if self.has(nth) { self.text(nth) } else { Ok(lit(default)) }
    }

    pub fn texts(&self, from: usize) -> Checked<Vec<Expr>> {
        (from..self.values.len()).map(|nth| self.text(nth)).collect()
    }

    pub fn long(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Int64, None)
    }

    pub fn double(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Float64, None)
    }

    /// A number stays of its own type.
    pub fn number(&self, nth: usize) -> Checked<Expr> {
        if self.values[nth].data_type.is_numeric() { Ok(self.expr(nth)) } else { self.double(nth) }
    }

    pub fn date(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Date32, None)
    }

    pub fn timestamp(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &TIMESTAMP, None)
    }

    /// `None` if the argument is left out or null.
    pub fn constant_text(&self, nth: usize) -> Checked<Option<String>> {
        let value =
            self.has(nth).then(|| self.scope.constants.evaluate(&self.text(nth)?)).transpose()?;
        Ok(value.and_then(|value| value.try_as_str().flatten().map(String::from)))
    }

    /// Refuses an argument that names another time zone.
    pub fn in_utc(&self, nth: usize) -> Checked<()> {
        match self.constant_text(nth)? {
            Some(zone) if !["UTC", "GMT", "Z"].contains(&zone.as_str()) => fail(format!(
                "the time zone '{zone}' is not supported here; times are in UTC, and fromUTC() shifts them"
            )),
            _ => Ok(()),
        }
    }

    pub fn in_english(&self, nth: usize) -> Checked<()> {
        match self.constant_text(nth)? {
            Some(locale) if !locale.starts_with("en") && self.in_utc(nth).is_err() => {
                fail(format!("the locale '{locale}' is not supported"))
            }
            _ => Ok(()),
        }
    }

    pub fn constant_long(&self, nth: usize) -> Checked<Option<i64>> {
        match self.has(nth).then(|| self.scope.constants.evaluate(&self.long(nth)?)).transpose()? {
            Some(ScalarValue::Int64(number)) => Ok(number),
            _ => Ok(None),
        }
    }
}
