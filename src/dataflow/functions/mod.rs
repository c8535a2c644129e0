//! The script's operators and functions, with Data Factory's meaning where it differs from SQL's.

mod aggregates;
mod columns;
mod conversions;
mod date_patterns;
mod hashes;
mod logic;
mod number_patterns;
mod numbers;
mod text;
mod time;

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::utils::make_scalar_function;
use datafusion::logical_expr::{Expr, Volatility, cast, create_udf, lit};

pub(super) use conversions::convert;
pub(super) use logic::common_type;
pub(super) use text::without_spaces;

use super::expression::{Scope, Value};
use super::fault::{Checked, Fault, fail};
use super::script::TIMESTAMP;

const MANY: usize = usize::MAX;

type Lower = fn(&Call) -> Checked<Expr>;

pub(super) struct Function {
    name: &'static str,
    arguments: RangeInclusive<usize>,
    pub lower: Lower,
}

const fn function(name: &'static str, arguments: RangeInclusive<usize>, lower: Lower) -> Function {
    Function { name, arguments, lower }
}

pub(super) fn find(name: &str, allows_aggregates: bool) -> Checked<&'static Function> {
    let scalars = [
        logic::FUNCTIONS,
        numbers::FUNCTIONS,
        text::FUNCTIONS,
        hashes::FUNCTIONS,
        time::FUNCTIONS,
        conversions::FUNCTIONS,
        columns::FUNCTIONS,
    ];
    let all = || scalars.into_iter().flatten().chain(aggregates::FUNCTIONS);
    let is_named = |function: &Function| function.name.eq_ignore_ascii_case(name);
    match name {
        "ERROR_FUNCTION" => {
            fail("this is an incomplete flow: the expression was left blank in the editor")
        }
        "->" => fail("building a map is not supported"),
        _ if !allows_aggregates && aggregates::FUNCTIONS.iter().any(is_named) => {
            fail(format!("{name}() belongs in an aggregate step"))
        }
        _ => all().find(|function| is_named(function)).ok_or_else(|| {
            Fault::unknown("unsupported function", name, all().map(|function| function.name))
        }),
    }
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
pub(super) struct Call<'a> {
    pub scope: &'a Scope<'a>,
    pub values: Vec<Value>,
}

impl Call<'_> {
    fn expr(&self, nth: usize) -> Expr {
        self.values[nth].expr.clone()
    }

    fn has(&self, nth: usize) -> bool {
        nth < self.values.len()
    }

    fn text(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Utf8, None)
    }

    fn text_or(&self, nth: usize, default: &str) -> Checked<Expr> {
        if self.has(nth) { self.text(nth) } else { Ok(lit(default)) }
    }

    fn texts(&self, from: usize) -> Checked<Vec<Expr>> {
        (from..self.values.len()).map(|nth| self.text(nth)).collect()
    }

    fn long(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Int64, None)
    }

    fn double(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Float64, None)
    }

    /// A number stays of its own type.
    fn number(&self, nth: usize) -> Checked<Expr> {
        if self.values[nth].data_type.is_numeric() { Ok(self.expr(nth)) } else { self.double(nth) }
    }

    fn date(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &DataType::Date32, None)
    }

    fn timestamp(&self, nth: usize) -> Checked<Expr> {
        convert(&self.values[nth], &TIMESTAMP, None)
    }

    /// `None` if the argument is left out or null.
    fn constant_text(&self, nth: usize) -> Checked<Option<String>> {
        let value =
            self.has(nth).then(|| self.scope.constants.evaluate(&self.text(nth)?)).transpose()?;
        Ok(value.and_then(|value| value.try_as_str().flatten().map(String::from)))
    }

    fn constant_long(&self, nth: usize) -> Checked<Option<i64>> {
        match self.has(nth).then(|| self.scope.constants.evaluate(&self.long(nth)?)).transpose()? {
            Some(ScalarValue::Int64(number)) => Ok(number),
            _ => Ok(None),
        }
    }
}

fn integer(expr: Expr) -> Expr {
    cast(expr, DataType::Int32)
}

/// Calls a function that DataFusion lacks. Each argument is cast to the type beside it.
fn custom(
    name: &str,
    arguments: Vec<(Expr, DataType)>,
    result: DataType,
    compute: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Expr {
    let (exprs, types) = arguments
        .into_iter()
        .map(|(expr, data_type)| (cast(expr, data_type.clone()), data_type))
        .unzip();
    create_udf(
        name,
        types,
        result,
        Volatility::Immutable,
        Arc::new(make_scalar_function(compute, vec![])),
    )
    .call(exprs)
}
