//! Makes unions safe to run as tasks.
//!
//! Ballista gives a task its share of a union by emptying the other inputs' scans. An input that
//! has no scan of its own, such as a total, then comes out of every task. And an input with no
//! metrics gains some, after which the scheduler rejects the task's report and the job never ends.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::{Distribution, Partitioning};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;

use super::Plan;

pub(super) fn with_divisible_unions(plan: Plan) -> Result<Plan> {
    let rewritten = plan.transform_up(|plan| {
        if plan.is::<EmptyExec>() || plan.is::<PlaceholderRowExec>() {
            return as_scan(&plan).map(Transformed::yes);
        }
        if !plan.is::<UnionExec>() {
            return Ok(Transformed::no(plan));
        }
        plan.map_children(|input| match is_divisible(&input) {
            true => Ok(Transformed::no(input)),
            false => shuffled(input).map(Transformed::yes),
        })
    });
    rewritten.data()
}

fn shuffled(input: Plan) -> Result<Plan> {
    if !input.schema().fields().is_empty() {
        return Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(vec![lit(0)], 1))?));
    }
    // Ballista's shuffle fails on rows without columns.
    let padded = ProjectionExec::try_new([(lit(true), "padding".to_owned())], input)?;
    let no_columns: [ProjectionExpr; 0] = [];
    Ok(Arc::new(ProjectionExec::try_new(no_columns, shuffled(Arc::new(padded))?)?))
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

/// Whether its partitions are those of a scan or a shuffle.
fn is_divisible(plan: &Plan) -> bool {
    let is_shuffle = plan.is::<RepartitionExec>()
        && matches!(plan.output_partitioning(), Partitioning::Hash(..));
    if is_shuffle || plan.is::<DataSourceExec>() {
        return true;
    }
    if plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>() {
        return false;
    }
    let required = plan.input_distribution_requirements();
    let inputs = plan.children().into_iter().zip(required.per_child_distributions());
    let mut divided =
        inputs.filter(|(_, needs)| !matches!(needs, Distribution::SinglePartition)).peekable();
    divided.peek().is_some() && divided.all(|(input, _)| is_divisible(input))
}
