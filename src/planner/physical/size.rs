//! Estimates the rows and bytes of a join's input, for the choice of the build side.
//!
//! DataFusion's statistics are used where they exist. A scan without them is estimated from the
//! size of its files.

use datafusion::common::Statistics;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::Plan;
use crate::exec::InputSize;

/// The bytes assumed for a string or a nested value of unknown length.
const VARIABLE_WIDTH: f64 = 32.0;
/// The bytes assumed for one field of a text file.
const FIELD_BYTES: f64 = 8.0;

/// Stands in for an unknown size: a known side is preferred unless it is large.
pub(super) const UNKNOWN: InputSize =
    InputSize { rows: 4e6, bytes: 2.56e8, is_exact: false, penalty: 1.0, most_rows: f64::INFINITY };

pub(super) fn size_of_plan(plan: &Plan) -> Option<InputSize> {
    let context = StatisticsContext::new();
    let statistics_of = |plan: &Plan| context.compute(plan.as_ref(), &StatisticsArgs::new()).ok();
    // Where an operator has no estimate, it is taken to pass on all the rows of its inputs.
    let (mut rows, mut pending) = (0.0, vec![plan]);
    while let Some(next) = pending.pop() {
        match statistics_of(next).and_then(|known| known.num_rows.get_value().copied()) {
            Some(known) => rows += known as f64,
            None if next.children().is_empty() => rows += rows_in_files(next)?,
            None => pending.extend(next.children()),
        }
    }
    let statistics = statistics_of(plan);
    let schema = plan.schema();
    let widths = schema.fields().iter().enumerate().map(|(column, field)| {
        let fixed = field.data_type().primitive_width().map(|width| width as f64);
        fixed.or_else(|| measured_width(statistics.as_deref()?, column)).unwrap_or(VARIABLE_WIDTH)
    });
    let is_exact = statistics.as_ref().is_some_and(|known| known.num_rows.is_exact() == Some(true));
    Some(InputSize { rows, bytes: rows * widths.sum::<f64>(), is_exact, ..UNKNOWN })
}

fn measured_width(statistics: &Statistics, column: usize) -> Option<f64> {
    let bytes = *statistics.column_statistics.get(column)?.byte_size.get_value()?;
    Some(bytes as f64 / (*statistics.num_rows.get_value()?).max(1) as f64)
}

pub(crate) fn file_scan(node: &Plan) -> Option<&FileScanConfig> {
    node.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

fn rows_in_files(scan: &Plan) -> Option<f64> {
    let config = file_scan(scan)?;
    let files = config.file_groups.iter().flat_map(|group| group.iter());
    let bytes: u64 = files.map(|file| file.effective_size()).sum();
    Some(bytes as f64 / (FIELD_BYTES * config.file_schema().fields().len().max(1) as f64))
}
