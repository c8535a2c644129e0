//! The reductions that the planner can ask of a join, in place of all its pairs: the top k matches
//! of each row of one side, or the partial states of an aggregation.
//!
//! A request does not depend on which side is built. Its expressions read the left input's columns
//! followed by the right input's.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, aggregate_expressions};

use crate::condition::substituted;

#[derive(Clone, Debug)]
pub(crate) enum Reduction {
    TopK(TopK),
    Aggregation(Aggregation),
}

/// How ties count towards k, as in the window function of the same name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// The first `count` matches in `order`, for each row of the side `of`.
#[derive(Clone, Debug)]
pub(crate) struct TopK {
    pub of: JoinSide,
    pub order: Vec<PhysicalSortExpr>,
    /// The k, which is at least one.
    pub count: usize,
    pub ranking: Ranking,
    /// Whether the join alone enforces the limit, since nothing above would drop a further match.
    pub is_final: bool,
}

/// A partial aggregate over the pairs. The join emits the states that it would give.
#[derive(Clone, Debug)]
pub(crate) struct Aggregation {
    /// The aggregate that the join replaces, with an empty placeholder as its input.
    pub partial: Arc<AggregateExec>,
    /// That aggregate's input columns, as expressions on the join's inputs.
    pub columns: Vec<PhysicalExprRef>,
}

pub(crate) struct AggregateCall {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<PhysicalExprRef>,
    pub filter: Option<PhysicalExprRef>,
}

impl TopK {
    /// Whether an index must give all the rows that tie in the first order key.
    pub fn needs_ties(&self) -> bool {
        self.order.len() > 1 || self.ranking != Ranking::RowNumber
    }
}

impl Aggregation {
    pub fn groups(&self) -> Result<Vec<PhysicalExprRef>> {
        let groups = self.partial.group_expr().expr().iter();
        groups.map(|(expr, _)| substituted(expr, &self.columns)).collect()
    }

    pub fn aggregates(&self) -> Result<Vec<AggregateCall>> {
        let (functions, own) = (self.partial.aggr_expr(), |expr| substituted(expr, &self.columns));
        let arguments = aggregate_expressions(functions, &AggregateMode::Partial, 0)?;
        let mut all = vec![];
        for ((function, arguments), filter) in
            functions.iter().zip(&arguments).zip(self.partial.filter_expr())
        {
            let arguments = arguments.iter().map(own).collect::<Result<_>>()?;
            let filter = filter.as_ref().map(own).transpose()?;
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
