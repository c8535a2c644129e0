//! Function calls that carry syntax through DataFusion's SQL planner to our analyzer rule.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

pub(super) const AS_OF: &str = "__asof";
pub(super) const NEAREST: &str = "__nearest";
pub(super) const ROW: &str = "__row";

pub(super) fn register(state: &mut SessionState) -> Result<()> {
    for name in [AS_OF, NEAREST, ROW] {
        let signature = Signature::variadic_any(Volatility::Volatile);
        state.register_udf(Arc::new(ScalarUDF::from(Marker { name, signature })))?;
    }
    Ok(())
}

pub(super) fn arguments_of<'a>(expr: &'a Expr, name: &str) -> Option<&'a [Expr]> {
    let Expr::ScalarFunction(call) = expr else { return None };
    (call.func.inner().is::<Marker>() && call.name() == name).then_some(&call.args)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let syntax = match self.name {
            AS_OF => "ASOF JOIN",
            NEAREST => "NEAREST",
            _ => "IN on several columns",
        };
        plan_err!("{syntax} needs a session that has registered the broadcast join")
    }
}
