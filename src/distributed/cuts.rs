//! Keeps the scheduler from changing a stage as it cuts the plan.
//!
//! Ballista runs DataFusion's `EnsureRequirements` on each stage again, without the statistics or
//! the order of its inputs. That may drop a merge together with its limit, so `StageGuardExec`
//! turns the rewrite down in a stage that reads another. In a stage that only scans, it may add a
//! hash repartition to reach the target number of partitions, and each task would then take the
//! wrong rows. With a target of one it has nothing to add.

use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::prelude::SessionConfig;

use super::Plan;

/// The settings that go with a job.
pub(super) fn for_scheduler(config: &SessionConfig) -> SessionConfig {
    config.clone().with_target_partitions(1).with_repartition_file_scans(false)
}

/// The stages that the scheduler will cut, each with its number.
pub(super) fn stages(plan: Plan, config: &SessionConfig) -> Result<Vec<(usize, Plan)>> {
    let stages = DefaultDistributedPlanner::new()
        .plan_query_stages(&"trial".to_string().into(), plan, for_scheduler(config).options())
        .map_err(|cause| exec_datafusion_err!("{cause}"))?;
    Ok(stages.into_iter().map(|stage| (stage.stage_id(), stage as Plan)).collect())
}
