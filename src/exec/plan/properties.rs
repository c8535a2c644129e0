//! The operator's plan properties and statistics, on which later optimizer rules rely.
//!
//! The number of output rows is estimated as in textbooks: with equality keys, it is the product of
//! the input sizes divided by the largest number of distinct values of a key.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Statistics};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExprRef};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, PlanProperties};

use crate::exec::join::{Join, OutputColumn, PreservedRows};
use crate::exec::reduction::request::Reduction;
use crate::kernels::{PerRole, Role};

/// The share of all pairs that is assumed to pass a condition that has no better estimate.
const DEFAULT_SELECTIVITY: f64 = 0.2;

/// Promises no ordering and no partitioning by value, since indexes, preserved rows and spilling
/// all move rows.
pub(crate) fn plan_properties(
    join: &Join,
    probe: &Arc<dyn ExecutionPlan>,
    partitions: usize,
) -> PlanProperties {
    let emission = match probe.pipeline_behavior() {
        _ if join.stops_early() == Some(Role::Build) || join.ranks_for_build_rows() => {
            EmissionType::Final
        }
        EmissionType::Incremental if join.tracks(Role::Build) => EmissionType::Both,
        as_probe => as_probe,
    };
    PlanProperties::new(
        EquivalenceProperties::new(Arc::clone(&join.schema)),
        Partitioning::UnknownPartitioning(partitions),
        emission,
        probe.boundedness(),
    )
}

/// Every value is inexact, so that DataFusion never answers a query from these statistics.
pub(crate) fn statistics(join: &Join, inputs: PerRole<&Statistics>) -> Statistics {
    let pairs = output_rows(join, inputs);
    let most = |rows: Option<f64>| pairs.zip(rows).map(|(pairs, rows)| pairs.min(rows));
    let rows = match (join.reduction(), &join.reducer) {
        (Some(Reduction::TopK(top_k)), Some(reducer)) => {
            most(rows_of(inputs[reducer.grouped]).map(|rows| rows * top_k.count as f64))
        }
        (_, Some(reducer)) => {
            let of_one_side = most(rows_of(inputs[reducer.grouped]));
            let num_rows = estimate(if reducer.groups_both_sides { pairs } else { of_one_side });
            return Statistics { num_rows, ..Statistics::new_unknown(&join.schema) };
        }
        _ => pairs,
    };
    let of_column = |column: &OutputColumn| {
        let OutputColumn::Of(role, index) = *column else { return None };
        let known = inputs[role].column_statistics.get(index)?.clone().to_inexact();
        let growth = rows.zip(rows_of(inputs[role])).map(|(rows, own)| rows / own.max(1.0));
        let scaled = |count: Precision<usize>| {
            estimate(count.get_value().zip(growth).map(|(&count, growth)| count as f64 * growth))
        };
        let gains_nulls = join.emits_pairs && join.keeps_unmatched(role.other());
        Some(ColumnStatistics {
            null_count: if gains_nulls { Precision::Absent } else { scaled(known.null_count) },
            byte_size: scaled(known.byte_size),
            sum_value: Precision::Absent,
            ..known
        })
    };
    let columns = join.columns.iter().map(|column| of_column(column).unwrap_or_default());
    Statistics {
        num_rows: estimate(rows),
        total_byte_size: Precision::Absent,
        column_statistics: columns.collect(),
    }
}

fn estimate(count: Option<f64>) -> Precision<usize> {
    count.map_or(Precision::Absent, |count| Precision::Inexact(count as usize))
}

fn rows_of(input: &Statistics) -> Option<f64> {
    input.num_rows.get_value().map(|&rows| rows as f64)
}

fn output_rows(join: &Join, inputs: PerRole<&Statistics>) -> Option<f64> {
    if let Some(role) = join.stops_early() {
        return rows_of(inputs[role]);
    }
    let (build, probe) = rows_of(inputs.build).zip(rows_of(inputs.probe))?;
    let groups =
        [(Role::Build, build), (Role::Probe, probe)].into_iter().flat_map(|(role, rows)| {
            join.keys[role]
                .iter()
                .map(move |key| distinct(key, inputs[role]).map_or(rows, |count| count.min(rows)))
        });
    let pairs = match groups.reduce(f64::max) {
        Some(groups) => build * probe / groups.max(1.0),
        None if join.condition.is_always() => build * probe,
        None if join.access_paths[0].is_selective() => build.max(probe).min(build * probe),
        None => build * probe * DEFAULT_SELECTIVITY,
    };
    let kept = |role, rows| if join.preserved[role] == PreservedRows::None { 0.0 } else { rows };
    Some(pairs.max(kept(Role::Build, build)).max(kept(Role::Probe, probe)))
}

/// A column's number of distinct values, or else the size of its range if it has integers.
fn distinct(key: &PhysicalExprRef, input: &Statistics) -> Option<f64> {
    let known = input.column_statistics.get(key.downcast_ref::<Column>()?.index())?;
    let in_range = || {
        let least = known.min_value.get_value().filter(|least| least.data_type().is_integer())?;
        Some(known.max_value.get_value()?.distance(least)?.saturating_add(1))
    };
    known.distinct_count.get_value().copied().or_else(in_range).map(|count| count as f64)
}
