//! A scalar function that is a Rust function from arrays to an array.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::scalar_doc_sections::DOC_SECTION_OTHER;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature,
};

/// It gets one array for each argument, all of one length.
type Compute = Box<dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync>;

pub(super) struct Computed {
    name: String,
    signature: Signature,
    returns: FieldRef,
    documentation: Documentation,
    compute: Compute,
}

/// `usage` is a call with the function's name, such as `masklen(cidr)`.
pub(super) fn function(
    usage: &str,
    description: &str,
    signature: Signature,
    returns: DataType,
    compute: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Arc<ScalarUDF> {
    function_of_field(usage, description, signature, Field::new("", returns, true), compute)
}

/// As [`function`], for a result that has metadata.
pub(super) fn function_of_field(
    usage: &str,
    description: &str,
    signature: Signature,
    returns: Field,
    compute: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Arc<ScalarUDF> {
    let name = usage.split('(').next().unwrap_or(usage).to_lowercase();
    let documentation = Documentation::builder(DOC_SECTION_OTHER, description, usage).build();
    let (returns, compute) = (Arc::new(returns.with_name(&name)), Box::new(compute));
    Arc::new(Computed { name, signature, returns, documentation, compute }.into())
}

impl std::fmt::Debug for Computed {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Computed {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Computed {}

impl Hash for Computed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Computed {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        Some(&self.documentation)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.data_type().clone())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::clone(&self.returns))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.into_iter().map(|value| value.into_array(call.number_rows));
        (self.compute)(&arrays.collect::<Result<Vec<_>>>()?).map(ColumnarValue::Array)
    }
}
