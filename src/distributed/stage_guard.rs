//! Keeps the scheduler from changing a stage's rows, by planning it again or by rolling it back.
//!
//! ```text
//! shuffle                           shuffle
//!   stage that reads another  ──►     StageGuardExec
//!                                       stage that reads another
//! ```
//!
//! When a stage's input is lost, Ballista runs all of that stage again, but the next stage keeps
//! the output of the tasks that had already finished. So the guard of a stage that has been rolled
//! back fails the job, and the client starts another. The guard also keeps its stage as the client
//! planned it, for the reason that `cuts` gives.

use std::fmt;
use std::sync::Arc;

use ballista_core::execution_plans::{
    RangeShuffleReaderExec, ShuffleReaderExec, UnresolvedShuffleExec,
};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Partitioning, PhysicalExprRef};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
};

use super::Plan;
use crate::exec::unary::{only_input, passes_input_on};

/// The error text by which the client recognises this failure.
pub(super) const ROLLED_BACK: &str = "an executor was lost in the middle of a stage";

/// Puts a guard at the top of each stage that reads another.
pub(super) fn guarded(plan: Plan) -> Result<Plan> {
    let below_cuts = plan.transform_up(|plan| match may_cut(&plan) {
        true => plan.map_children(|input| with_guard(input).map(Transformed::yes)),
        false => Ok(Transformed::no(plan)),
    });
    with_guard(below_cuts.data()?)
}

/// Whether Ballista may give this node's inputs stages of their own.
fn may_cut(plan: &Plan) -> bool {
    let is_hashed = matches!(plan.output_partitioning(), Partitioning::Hash(..));
    merges(plan)
        || plan.is::<RepartitionExec>() && is_hashed
        || plan.is::<UnionExec>()
        || plan.is::<HashJoinExec>()
}

fn merges(plan: &Plan) -> bool {
    plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>()
}

fn with_guard(input: Plan) -> Result<Plan> {
    // A merge runs as a single task, so none of its tasks can have finished before a rollback.
    if merges(&input) || !input.exists(|node| Ok(may_cut(node)))? {
        return Ok(input);
    }
    Ok(Arc::new(StageGuardExec { input, is_rolled_back: false }))
}

/// Whether the stage has been cut, and waits for the stages that it reads.
fn has_placeholders(stage: &Plan) -> Result<bool> {
    stage.exists(|node| Ok(node.is::<UnresolvedShuffleExec>()))
}

#[derive(Debug)]
pub(super) struct StageGuardExec {
    pub input: Plan,
    pub is_rolled_back: bool,
}

impl DisplayAs for StageGuardExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if format == DisplayFormatType::TreeRender { Ok(()) } else { f.write_str(self.name()) }
    }
}

impl ExecutionPlan for StageGuardExec {
    passes_input_on!();

    /// Detects a rollback, the only rewrite that turns the stage's readers back into placeholders.
    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        let had_readers = self.input.exists(|node| {
            Ok(node.is::<ShuffleReaderExec>() || node.is::<RangeShuffleReaderExec>())
        })?;
        let is_waiting = has_placeholders(&input)?;
        // Only Ballista's second run of `EnsureRequirements` rewrites a stage that still waits.
        if is_waiting && has_placeholders(&self.input)? {
            return Ok(self);
        }
        Ok(Arc::new(Self {
            input,
            is_rolled_back: self.is_rolled_back || had_readers && is_waiting,
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        match self.is_rolled_back {
            true => exec_err!("{ROLLED_BACK}"),
            false => self.input.execute(partition, context),
        }
    }
}
