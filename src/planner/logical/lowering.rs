//! The analyzer rule that turns as-of joins and subqueries into plain nodes.
//!
//! It runs before DataFusion's own rules, whose checks would refuse most correlated subqueries.

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

use super::ranked::Names;
use super::{asof, subqueries};
use crate::compat::native_as_of;
use crate::hint::{Closest, LOWERING_RULE};
use crate::options::BroadcastJoinOptions;

#[derive(Debug)]
pub(crate) struct LowerJoins;

impl AnalyzerRule for LowerJoins {
    fn name(&self) -> &str {
        LOWERING_RULE
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let (mut names, mut has_marked) = (Names::default(), false);
        let lowered = plan.transform_up_with_subqueries(|plan| {
            if let LogicalPlan::Join(join) = &plan
                && let Some(closest) = join.filter.as_ref().and_then(Closest::marked_by)
                && let LogicalPlan::Join(marked) = &*join.left
            {
                has_marked = true;
                return asof::lower(marked, closest, &mut names, config).map(Transformed::yes);
            }
            match native_as_of(&plan).filter(|_| BroadcastJoinOptions::of(config).enabled) {
                Some(join) => asof::lower_native(&join, &mut names, config).map(Transformed::yes),
                None => Ok(Transformed::no(plan)),
            }
        })?;
        // DataFusion has no answer of its own to a statement with a marked join.
        subqueries::unnest(lowered.data, has_marked, &mut names, config)
    }
}
