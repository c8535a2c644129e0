//! Functions that DataFusion lacks.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::functions::utils::make_scalar_function;
use datafusion::logical_expr::{Expr, Volatility, cast, create_udf};

pub fn integer(expr: Expr) -> Expr {
    cast(expr, DataType::Int32)
}

/// Each argument is cast to the type beside it.
pub fn custom(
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

pub fn mapped(
    name: &str,
    text: Expr,
    map: impl Fn(&str) -> Option<String> + Send + Sync + 'static,
) -> Expr {
    custom(name, vec![(text, DataType::Utf8)], DataType::Utf8, move |arrays| {
        Ok(Arc::new(
            arrays[0].as_string::<i32>().iter().map(|text| map(text?)).collect::<StringArray>(),
        ))
    })
}
