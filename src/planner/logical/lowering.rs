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
use crate::hint::{Closest, LOWERING_RULE};

#[derive(Debug)]
pub(crate) struct LowerJoins;

impl AnalyzerRule for LowerJoins {
    fn name(&self) -> &str {
        LOWERING_RULE
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let mut names = Names::default();
        let lowered = plan.transform_up_with_subqueries(|plan| {
            if let LogicalPlan::Join(join) = &plan
                && let Some(closest) = join.filter.as_ref().and_then(Closest::marked_by)
                && let LogicalPlan::Join(marked) = &*join.left
            {
                return asof::lower(marked, closest, &mut names, config).map(Transformed::yes);
            }
            Ok(Transformed::no(plan))
        })?;
        // DataFusion has no answer of its own to a statement with an as-of join.
        subqueries::unnest(lowered.data, lowered.transformed, &mut names, config)
    }
}
