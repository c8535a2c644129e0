//! What later optimizer rules may rely on.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning};
use datafusion::physical_plan::execution_plan::{EmissionType, SchedulingType};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, PlanProperties};

use crate::exec::join::{Join, Singles};
use crate::index::{PerRole, Role};

/// The share of all pairs that is assumed to pass a condition that has no better estimate.
const DEFAULT_SELECTIVITY: f64 = 0.2;

/// No order or placement of rows is promised: indexes, outer rows and spilling all change them.
pub(crate) fn plan_properties(join: &Join, probe: &Arc<dyn ExecutionPlan>) -> PlanProperties {
    let emission = match probe.pipeline_behavior() {
        _ if join.stops_early() == Some(Role::Broadcast) => EmissionType::Final,
        EmissionType::Incremental if join.tracks(Role::Broadcast) => EmissionType::Both,
        as_probe => as_probe,
    };
    PlanProperties::new(
        EquivalenceProperties::new(Arc::clone(&join.schema)),
        Partitioning::UnknownPartitioning(probe.output_partitioning().partition_count()),
        emission,
        probe.boundedness(),
    )
    .with_scheduling_type(SchedulingType::Cooperative)
}

/// Estimates only, so that nothing is ever answered from them.
pub(crate) fn statistics(join: &Join, inputs: PerRole<&Statistics>) -> Result<Statistics> {
    let rows_of = |role: Role| inputs[role].num_rows.get_value().map(|&rows| rows as f64);
    let rows = match join.stops_early() {
        Some(role) => rows_of(role),
        None => rows_of(Role::Broadcast).zip(rows_of(Role::Probe)).map(|(broadcast, probe)| {
            let pairs = match () {
                _ if join.condition.is_always() => broadcast * probe,
                _ if join.accesses[0].is_selective() => broadcast.max(probe).min(broadcast * probe),
                _ => broadcast * probe * DEFAULT_SELECTIVITY,
            };
            let kept = |role, rows| if join.singles[role] == Singles::None { 0.0 } else { rows };
            pairs.max(kept(Role::Broadcast, broadcast)).max(kept(Role::Probe, probe))
        }),
    };
    let mut statistics = Statistics::new_unknown(&join.schema);
    statistics.num_rows = rows.map_or(Precision::Absent, |rows| Precision::Inexact(rows as usize));
    Ok(statistics)
}
