//! `min_by`, `max_by`, `arg_min` and `arg_max`. Each stands for a `first_value` with an order, of
//! which a join makes a top 1.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, not_impl_err};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::TypeSignature;
use datafusion::logical_expr::aggregate_doc_sections::DOC_SECTION_GENERAL;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, Expr, ExprSchemable, Signature,
    Volatility, when,
};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Pick {
    name: &'static str,
    signature: Signature,
    documentation: Documentation,
}

pub(super) fn all() -> Vec<Arc<AggregateUDF>> {
    let pick = |name: &'static str| {
        let end = if name.contains("min") { "least" } else { "greatest" };
        let documentation = Documentation::builder(
            DOC_SECTION_GENERAL,
            format!("The value in the row with the {end} key."),
            format!("{name}(value, key)"),
        );
        // `SHOW FUNCTIONS` lists only those that have an example of their arguments.
        let example = TypeSignature::Exact(vec![DataType::Utf8, DataType::Int64]);
        let signature =
            Signature::one_of(vec![TypeSignature::Any(2), example], Volatility::Immutable);
        Arc::new(Pick { name, signature, documentation: documentation.build() }.into())
    };
    ["min_by", "max_by", "arg_min", "arg_max"].map(pick).into()
}

/// Rows with a NULL key do not count. Nor, for DuckDB's two names, do those with a NULL value.
pub(super) fn expanded(call: &AggregateFunction, schema: &DFSchema) -> Result<Option<Expr>> {
    let (Some(own), [value, key]) =
        (call.func.inner().downcast_ref::<Pick>(), &call.params.args[..])
    else {
        return Ok(None);
    };
    let only_with = |needed: &Expr, expr: &Expr| match needed.nullable(schema)? {
        true => when(needed.clone().is_not_null(), expr.clone()).end(),
        false => Ok(expr.clone()),
    };
    let order = if own.name.starts_with("arg") { only_with(value, key)? } else { key.clone() };
    let (order, filter) =
        (vec![order.sort(own.name.contains("min"), false)], call.params.filter.clone());
    let first = AggregateFunction::new_udf(
        first_value_udaf(),
        vec![only_with(key, value)?],
        false,
        filter,
        order,
        None,
    );
    Ok(Some(Expr::AggregateFunction(first)))
}

impl AggregateUDFImpl for Pick {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        Some(&self.documentation)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!(
            "{} is no window function; write first_value(value) OVER (… ORDER BY key)",
            self.name
        )
    }
}
