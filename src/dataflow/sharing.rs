//! Rows that are computed once and read several times, since another computation would give others.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SpillFile, TaskContext};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableSource, ident};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

/// Whether it holds random values, numbers its rows, or keeps some that no order singles out.
pub(super) fn may_vary(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| {
        let mut varies = matches!(
            node,
            LogicalPlan::Window(_) | LogicalPlan::Limit(_) | LogicalPlan::Aggregate(_)
        );
        node.apply_expressions(|expr| {
            varies |= expr.is_volatile();
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(varies)
    })
}

/// Nothing is computed until it is read. The rows then lie in a temporary file.
pub(super) fn once(state: &SessionState, plan: &LogicalPlan) -> Result<Arc<dyn TableSource>> {
    let schema = Arc::clone(plan.schema().inner());
    let rows = Once {
        frame: DataFrame::new(state.clone(), plan.clone()),
        schema: Arc::clone(&schema),
        file: Arc::default(),
    };
    Ok(provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(rows)])?)))
}

/// With its columns named as those of `like`.
pub(super) fn scan(name: &str, rows: Arc<dyn TableSource>, like: &DFSchema) -> Result<LogicalPlan> {
    let columns: Vec<_> = rows
        .schema()
        .fields()
        .iter()
        .zip(like.fields())
        .map(|(own, wanted)| ident(own.name()).alias(wanted.name()))
        .collect();
    LogicalPlanBuilder::scan(TableReference::bare(name), rows, None)?.project(columns)?.build()
}

struct Once {
    frame: DataFrame,
    schema: SchemaRef,
    file: Arc<OnceCell<Option<Arc<dyn SpillFile>>>>,
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.schema.fmt(f)
    }
}

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        let manager = SpillManager::new(context.runtime_env(), metrics, Arc::clone(&self.schema));
        let (frame, file) = (self.frame.clone(), Arc::clone(&self.file));
        let rows = stream::once(async move {
            let saved = file.get_or_try_init(|| async {
                let (mut rows, mut file) = (
                    frame.execute_stream().await?,
                    manager.create_in_progress_file("sharing a stream")?,
                );
                while let Some(batch) = rows.try_next().await? {
                    file.append_batch(&batch)?;
                }
                file.finish()
            });
            let rows = saved
                .await?
                .clone()
                .map(|file| manager.read_spill_as_stream(file, None))
                .transpose()?;
            Result::<_>::Ok(stream::iter(rows).flatten())
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows.try_flatten()))
    }
}
