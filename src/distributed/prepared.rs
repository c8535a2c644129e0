//! Wraps an encoded physical plan in a logical node, which the scheduler unwraps instead of
//! planning.
//!
//! Ballista's client learns a job's ID only when it submits a logical plan, and it needs the ID to
//! cancel the job and to fetch its metrics.

use std::fmt;
use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, DFSchemaRef, Result, TableReference};
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::execution::TaskContext;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{
    AggregateUDF, Expr, Extension, HigherOrderUDF, LogicalPlan, ScalarUDF,
    UserDefinedLogicalNodeCore, WindowUDF,
};
use datafusion_proto::bytes::physical_plan_from_bytes_with_extension_codec;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;

use super::internal_function;
use super::{PREFIX, Plan, delegate, delegate_functions};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Prepared(Arc<[u8]>);

pub(super) fn prepared(physical_plan: Arc<[u8]>) -> Extension {
    Extension { node: Arc::new(Prepared(physical_plan)) }
}

fn physical_plan_in(extension: &Extension) -> Option<&[u8]> {
    extension.node.as_any().downcast_ref::<Prepared>().map(|prepared| &*prepared.0)
}

impl UserDefinedLogicalNodeCore for Prepared {
    fn name(&self) -> &str {
        "PlannedByClient"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![]
    }

    /// Nothing is planned above it, so it needs no columns.
    fn schema(&self) -> &DFSchemaRef {
        static EMPTY: LazyLock<DFSchemaRef> = LazyLock::new(|| Arc::new(DFSchema::empty()));
        &EMPTY
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

/// Adds prepared plans to a deployment's codec.
#[derive(Debug)]
pub(super) struct LogicalCodec {
    pub inner: Arc<dyn LogicalExtensionCodec>,
}

impl LogicalExtensionCodec for LogicalCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> Result<Extension> {
        match bytes.strip_prefix(PREFIX) {
            Some(plan) => Ok(prepared(plan.into())),
            None => self.inner.try_decode(bytes, inputs, context),
        }
    }

    fn try_encode(&self, node: &Extension, bytes: &mut Vec<u8>) -> Result<()> {
        let Some(plan) = physical_plan_in(node) else { return self.inner.try_encode(node, bytes) };
        bytes.extend(PREFIX.iter().chain(plan));
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        internal_function(name).map_or_else(|| self.inner.try_decode_udf(name, bytes), Ok)
    }

    delegate! { fn try_encode_udf(function: &ScalarUDF, bytes: &mut Vec<u8>) -> (); }
    delegate_functions!();
    delegate! {
        fn try_decode_table_provider(bytes: &[u8], name: &TableReference, schema: SchemaRef, context: &TaskContext) -> Arc<dyn TableProvider>;
        fn try_encode_table_provider(name: &TableReference, table: Arc<dyn TableProvider>, bytes: &mut Vec<u8>) -> ();
        fn try_decode_file_format(bytes: &[u8], context: &TaskContext) -> Arc<dyn FileFormatFactory>;
        fn try_encode_file_format(bytes: &mut Vec<u8>, format: Arc<dyn FileFormatFactory>) -> ();
    }
}

/// Unpacks prepared plans on the scheduler, and leaves all others to its own planner.
#[derive(Debug)]
pub(super) struct SchedulerPlanner {
    pub inner: Arc<dyn QueryPlanner + Send + Sync>,
    pub codec: Arc<dyn PhysicalExtensionCodec>,
}

#[async_trait]
impl QueryPlanner for SchedulerPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        if let LogicalPlan::Extension(extension) = plan
            && let Some(bytes) = physical_plan_in(extension)
        {
            let (context, codec) = (session.task_ctx(), self.codec.as_ref());
            return physical_plan_from_bytes_with_extension_codec(bytes, &context, codec);
        }
        self.inner.create_physical_plan(plan, session).await
    }
}
