//! What the planner asks for.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, aggregate_expressions};

#[derive(Clone, Debug)]
pub(crate) enum Reduction {
    TopK(TopK),
    Aggregation(Aggregation),
}

/// How rows are counted, by the window function of that name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// The first partners of each row of one side.
#[derive(Clone, Debug)]
pub(crate) struct TopK {
    pub of: JoinSide,
    pub order: Vec<PhysicalSortExpr>,
    /// At least one.
    pub count: usize,
    pub ranking: Ranking,
    /// Whether nothing above would drop a further partner.
    pub is_final: bool,
}

/// The states that a partial aggregate would give.
#[derive(Clone, Debug)]
pub(crate) struct Aggregation {
    /// It has no rows to read.
    pub partial: Arc<AggregateExec>,
    /// The columns that it would read.
    pub columns: Vec<PhysicalExprRef>,
}

pub(crate) struct AggregateCall {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<PhysicalExprRef>,
    pub filter: Option<PhysicalExprRef>,
}

/// Puts each of `columns` where the expression reads the column of its number.
pub(crate) fn substituted(
    expr: &PhysicalExprRef,
    columns: &[PhysicalExprRef],
) -> Result<PhysicalExprRef> {
    let replaced = Arc::clone(expr).transform_up(|part| {
        let column =
            part.downcast_ref::<Column>().and_then(|column| columns.get(column.index())).cloned();
        Ok(column.map_or(Transformed::no(part), Transformed::yes))
    });
    replaced.data()
}

impl TopK {
    /// Whether rows that tie in the first key must all be looked at.
    pub fn needs_ties(&self) -> bool {
        self.order.len() > 1 || self.ranking != Ranking::RowNumber
    }
}

impl Aggregation {
    pub fn groups(&self) -> Result<Vec<PhysicalExprRef>> {
        self.partial
            .group_expr()
            .expr()
            .iter()
            .map(|(expr, _)| substituted(expr, &self.columns))
            .collect()
    }

    pub fn aggregates(&self) -> Result<Vec<AggregateCall>> {
        let (functions, own) = (self.partial.aggr_expr(), |expr| substituted(expr, &self.columns));
        let arguments = aggregate_expressions(functions, &AggregateMode::Partial, 0)?;
        let mut all = vec![];
        for ((function, arguments), filter) in
            functions.iter().zip(&arguments).zip(self.partial.filter_expr())
        {
            let (arguments, filter) = (
                arguments.iter().map(own).collect::<Result<_>>()?,
                filter.as_ref().map(own).transpose()?,
            );
            all.push(AggregateCall { function: Arc::clone(function), arguments, filter });
        }
        Ok(all)
    }
}

impl Display for Reduction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::TopK(top_k) => write!(f, "best({})", top_k.count),
            Self::Aggregation(_) => f.write_str("totals"),
        }
    }
}
