//! The error of a scalar subquery with several rows. It is a function, so that a `CASE` can guard it.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

pub(crate) const NAME: &str = "__single_row";

/// Takes a value and the number of rows that it came from, and gives the value.
pub(crate) fn single_row() -> ScalarUDF {
    ScalarUDF::from(SingleRow(Signature::any(2, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SingleRow(Signature);

impl ScalarUDFImpl for SingleRow {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let [value, _] = take_function_args(NAME, arguments)?;
        Ok(value.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [value, counts] = take_function_args(NAME, call.args)?;
        let counts = counts.into_array(call.number_rows)?;
        match counts.as_primitive::<Int64Type>().iter().flatten().find(|&count| count > 1) {
            Some(count) => exec_err!(
                "a scalar subquery gave more than one row ({count}); add an aggregate, or ORDER BY … LIMIT 1"
            ),
            None => Ok(value),
        }
    }
}
