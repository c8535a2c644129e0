//! Turns any subquery into plain joins, by the general unnesting of Neumann and Kemper
//! ("Unnesting Arbitrary Queries", 2015), applied top down.
//!
//! A subquery gives what running it once for each outer row would give. `places` finds each one in
//! the plan, and `outer` joins it to the rows that it depends on, in one of two ways:
//!
//! - `pull_up`: filters and projections move above a join with the outer rows, and so may one
//!   `LIMIT` or aggregate. Most subqueries need no more.
//! - `push_down`: under anything else, the distinct outer values are joined in at the bottom and
//!   carried up as keys, on which the result is joined back.
//!
//! Both leave the subqueries that are nested further in as they are, but correlated with their
//! own query alone. So each level is handled once. `stock` says which subqueries stay DataFusion's.

mod normalize;
mod outer;
mod outer_aggregates;
mod places;
mod pull_up;
mod push_down;
mod scope;
pub(crate) mod single_row;
mod stock;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{LogicalPlan, WriteOp};

use super::ranked::Names;
use crate::options::BroadcastJoinOptions;
use places::Unnester;

const MAX_NESTING: usize = 32;
/// DataFusion's time to check a plan triples with each level, so it gets none that is deeper.
const MAX_STOCK_NESTING: usize = 6;

/// `is_refused` says that DataFusion alone would not answer the statement, whatever its subqueries.
pub(super) fn unnest(
    plan: LogicalPlan,
    is_refused: bool,
    names: &mut Names,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let options = BroadcastJoinOptions::of(config);
    // A table takes its conditions from the filters of these plans, and would not see a join.
    let changes_rows = |node: &LogicalPlan| {
        Ok(
            matches!(node, LogicalPlan::Dml(dml) if !matches!(dml.op, WriteOp::Insert(_) | WriteOp::Ctas)),
        )
    };
    let depth = scope::nesting(&plan);
    if depth == 0 || !options.enabled && !options.corrections || plan.exists(changes_rows)? {
        return Ok(plan);
    }
    if depth > MAX_NESTING {
        return plan_err!("subqueries are nested {depth} deep, and the limit is {MAX_NESTING}");
    }
    let normalized = normalize::normalize(plan.clone(), names)?;
    let takes_all = depth > MAX_STOCK_NESTING;
    let is_refused = is_refused || takes_all || normalized.transformed;
    let unnested = Unnester::new(names, config, takes_all).statement(normalized.data);
    match unnested {
        Ok(Transformed { transformed: false, .. }) if !is_refused => Ok(plan),
        _ if !is_refused && !options.corrections && stock::answers(&plan, config) => {
            log::warn!(
                "DataFusion may answer a subquery of this statement wrongly; \
                 SET broadcast_join.corrections = true to have it answered as SQL means it"
            );
            Ok(plan)
        }
        unnested => Ok(unnested?.data),
    }
}
