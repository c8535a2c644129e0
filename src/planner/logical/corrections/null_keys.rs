//! Keeps the matches of NULL keys in a join on `IS NOT DISTINCT FROM`.
//!
//! DataFusion's `EliminateCrossJoin` takes a tree of inner joins apart and builds it anew, with one
//! rule about NULL keys for all of them. So it must not see a tree in which NULL keys match.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::eliminate_cross_join::EliminateCrossJoin;
use datafusion::optimizer::optimizer::ApplyOrder;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::options::BroadcastJoinOptions;

/// That rule, under its own name.
#[derive(Debug)]
pub(crate) struct KeepNullKeys(Arc<dyn OptimizerRule + Send + Sync>);

impl KeepNullKeys {
    pub fn wrap(rules: &mut [Arc<dyn OptimizerRule + Send + Sync>]) {
        for rule in rules.iter_mut().filter(|rule| rule.name() == EliminateCrossJoin::new().name())
        {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

impl OptimizerRule for KeepNullKeys {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let find_null_keys = |node: &LogicalPlan| match node {
            LogicalPlan::Join(join)
                if join.join_type == JoinType::Inner
                    && join.null_equality == NullEquality::NullEqualsNull =>
            {
                Ok(TreeNodeRecursion::Stop)
            }
            _ => Ok(TreeNodeRecursion::Continue),
        };
        if BroadcastJoinOptions::of(&config.options()).corrections
            && plan.apply_with_subqueries(find_null_keys)? == TreeNodeRecursion::Stop
        {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
