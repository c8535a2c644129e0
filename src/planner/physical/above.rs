//! Tracks, on the way down a plan, what the operators above a node do with its rows: whether they
//! may stop early, keep no batches, or sort by some column.
//!
//! These facts guide the choice of an operator and how it runs. They never change a result.

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::WindowAggExec;

use super::Plan;
use crate::exec::Downstream;

#[derive(Clone, Default)]
pub(super) struct Above {
    pub downstream: Downstream,
    /// The name of the first key of a sort above.
    pub sorted_by: Option<String>,
}

impl Above {
    /// Given what is above `plan`, gives what is above its inputs.
    pub fn and(&self, plan: &Plan) -> Self {
        if let Some(sort) = plan.downcast_ref::<SortExec>() {
            let first = sort.expr().first().expr.downcast_ref::<Column>();
            return Self { sorted_by: first.map(|column| column.name().into()), ..Self::default() };
        }
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let sorted =
                projection.expr().iter().find(|one| Some(&one.alias) == self.sorted_by.as_ref());
            let source = sorted.and_then(|sorted| sorted.expr.downcast_ref::<Column>());
            return Self { sorted_by: source.map(|column| column.name().into()), ..*self };
        }
        if plan.is::<FilterExec>() {
            return self.clone();
        }
        let aggregate = plan.downcast_ref::<AggregateExec>();
        let reads_all =
            plan.is::<WindowAggExec>() || aggregate.is_some_and(|own| !own.aggr_expr().is_empty());
        let is_limit =
            (plan.is::<GlobalLimitExec>() || plan.is::<LocalLimitExec>()) && plan.fetch().is_some();
        let is_limited = is_limit || self.downstream.is_limited && !reads_all;
        let is_join = plan.children().len() == 2;
        Self {
            downstream: Downstream { is_limited, drops_batches: aggregate.is_some() },
            sorted_by: self.sorted_by.clone().filter(|_| is_join),
        }
    }
}
