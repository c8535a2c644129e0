//! Turns constant inputs into scans of memory.
//!
//! ```text
//! EmptyExec, PlaceholderRowExec  ──►  DataSourceExec, with no rows or one in each partition
//! ```
//!
//! Ballista makes the same change itself, but only in those tasks of a union that do not read the
//! input. These tasks then have more metrics than the others, so the scheduler rejects their
//! reports and the job never ends.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;

use super::Plan;

pub(super) fn with_scans_as_leaves(plan: Plan) -> Result<Plan> {
    let rewritten =
        plan.transform_up(|plan| match plan.is::<EmptyExec>() || plan.is::<PlaceholderRowExec>() {
            true => as_scan(&plan).map(Transformed::yes),
            false => Ok(Transformed::no(plan)),
        });
    rewritten.data()
}

fn as_scan(leaf: &Plan) -> Result<Plan> {
    let (schema, rows) = (leaf.schema(), usize::from(leaf.is::<PlaceholderRowExec>()));
    let columns = schema.fields().iter().map(|field| new_null_array(field.data_type(), rows));
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    let batch =
        RecordBatch::try_new_with_options(Arc::clone(&schema), columns.collect(), &options)?;
    let partitions = vec![vec![batch]; leaf.output_partitioning().partition_count()];
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}
