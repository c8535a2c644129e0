//! What stays the same throughout a run: parameters, the time, and cached sinks.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExprRef;

use super::fault::{Checked, fail};
use super::script::Script;
use super::stream::Stream;

pub(super) struct Constants<'a> {
    pub script: &'a Script,
    pub arguments: &'a HashMap<String, String>,
    pub state: &'a SessionState,
    /// In milliseconds.
    pub started: i64,
    /// `None` while a parameter's default is being worked out.
    pub known: RefCell<HashMap<String, Option<ScalarValue>>>,
    /// The sinks so far, by their names in lower case.
    pub sinks: RefCell<HashMap<String, Stream>>,
    pub no_columns: Stream,
    helpers: Cell<usize>,
}

impl<'a> Constants<'a> {
    pub fn new(
        script: &'a Script,
        arguments: &'a HashMap<String, String>,
        state: &'a SessionState,
        started: i64,
    ) -> Checked<Self> {
        let no_columns = Stream::new(LogicalPlanBuilder::empty(true).build()?);
        Ok(Self {
            script,
            arguments,
            state,
            started,
            known: RefCell::default(),
            sinks: RefCell::default(),
            no_columns,
            helpers: Cell::new(0),
        })
    }

    /// For a column that only the plan has.
    pub fn helper_name(&self) -> String {
        format!("#helper{}", self.helpers.replace(self.helpers.get() + 1))
    }

    fn simplified(&self, expr: Expr, schema: &DFSchema) -> Checked<Expr> {
        let context = SimplifyContext::builder()
            .with_config_options(self.state.config_options().clone())
            .with_schema(Arc::new(schema.clone()));
        let simplifier = ExprSimplifier::new(context.build());
        Ok(simplifier.simplify(simplifier.coerce(expr, schema)?)?)
    }

    pub fn evaluate(&self, expr: &Expr) -> Checked<ScalarValue> {
        if expr.any_column_refs() {
            return fail("this must be a constant, not depend on a column");
        }
        match self.simplified(expr.clone(), &DFSchema::empty())? {
            Expr::Literal(value, _) => Ok(value),
            _ => fail("this must be a constant, and has no value"),
        }
    }

    pub fn compile(&self, expr: Expr, schema: &SchemaRef) -> Checked<PhysicalExprRef> {
        let schema = DFSchema::try_from(Arc::clone(schema))?;
        Ok(self.state.create_physical_expr(self.simplified(expr, &schema)?, &schema)?)
    }
}
