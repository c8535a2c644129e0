//! Changes the input of a `COPY` where DataFusion's writers would lose or refuse part of it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, ident, lit};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{EmptyRecordBatchStream, ExecutionPlan, execute_stream};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use super::copy_format::Format;
use crate::files::write::folder::DRAFT_NULL_LABEL;
use crate::files::write::formulas::{guard_formulas, guarded_schema};
use crate::files::write::geometries::{has_geometries, with_geometries_as_text};
use crate::files::write::names::with_distinct_names;
use crate::files::write::text::with_nested_as_text;

const KEEPS_PARTITION_COLUMNS: &str = "execution.keep_partition_by_columns";

/// With `is_local`, the target is one that only this machine can write.
pub(super) async fn with_writable_rows(
    context: &SessionContext,
    mut copy: CopyTo,
    format: Format,
    is_local: bool,
) -> Result<CopyTo> {
    let mut rows = Arc::unwrap_or_clone(copy.input);
    if !format.is_delimited {
        rows = with_distinct_names(rows)?;
    }
    let has_nested = rows.schema().fields().iter().any(|field| field.data_type().is_nested());
    let has_text_geometries = format.is_text && has_geometries(rows.schema().as_arrow());
    if is_local
        || has_text_geometries
        || format.guards_formulas
        || format.is_delimited && has_nested
    {
        rows = as_own_query(context, rows, format).await?;
    }
    let keeps_columns = match copy.options.get(KEEPS_PARTITION_COLUMNS) {
        Some(told) => told.trim() == "true",
        None => context.copied_config().options().execution.keep_partition_by_columns,
    };
    if !keeps_columns && !copy.partition_by.is_empty() {
        rows = with_null_labels(rows, &copy.partition_by)?;
    }
    copy.input = Arc::new(rows);
    Ok(copy)
}

/// DataFusion would name the folder of a NULL after whatever value lies under it.
fn with_null_labels(rows: LogicalPlan, partition_by: &[String]) -> Result<LogicalPlan> {
    let columns = rows.schema().columns().into_iter().map(|column| {
        match partition_by.contains(&column.name) {
            true => {
                coalesce(vec![cast(column.clone().into(), DataType::Utf8), lit(DRAFT_NULL_LABEL)])
                    .alias_qualified(column.relation, column.name)
            }
            false => column.into(),
        }
    });
    LogicalPlanBuilder::from(rows).project(columns.collect::<Vec<_>>())?.build()
}

/// The same rows from a query of their own, in a plan that a cluster's client runs itself.
async fn as_own_query(
    context: &SessionContext,
    plan: LogicalPlan,
    format: Format,
) -> Result<LogicalPlan> {
    let old = Arc::clone(plan.schema());
    let named = if format.guards_formulas {
        guarded_schema(old.as_arrow())
    } else {
        Arc::clone(old.inner())
    };
    // A table cannot have two columns of one name.
    let numbered = old
        .columns()
        .into_iter()
        .enumerate()
        .map(|(at, column)| Expr::from(column).alias(at.to_string()));
    let rows = context.execute_logical_plan(plan).await?.select(numbered.collect::<Vec<_>>())?;
    let rows = rows.create_physical_plan().await?;
    let schema = written(Box::pin(EmptyRecordBatchStream::new(rows.schema())), format).schema();
    let computed = Computed { schema: Arc::clone(&schema), rows, format };
    let table = StreamingTable::try_new(schema, vec![Arc::new(computed)])?;
    let columns = old.iter().zip(named.fields()).enumerate().map(|(at, ((table, _), field))| {
        ident(at.to_string()).alias_qualified(table.cloned(), field.name())
    });
    Ok(context
        .read_table(Arc::new(table))?
        .select(columns.collect::<Vec<_>>())?
        .into_unoptimized_plan())
}

fn written(rows: SendableRecordBatchStream, format: Format) -> SendableRecordBatchStream {
    let rows = if format.is_text { with_geometries_as_text(rows) } else { rows };
    let rows = if format.guards_formulas { guard_formulas(rows) } else { rows };
    if format.is_delimited { with_nested_as_text(rows) } else { rows }
}

#[derive(Debug)]
struct Computed {
    schema: SchemaRef,
    rows: Arc<dyn ExecutionPlan>,
    format: Format,
}

impl PartitionStream for Computed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = futures::stream::iter([execute_stream(Arc::clone(&self.rows), context)]);
        written(
            Box::pin(RecordBatchStreamAdapter::new(self.rows.schema(), rows.try_flatten())),
            self.format,
        )
    }
}
