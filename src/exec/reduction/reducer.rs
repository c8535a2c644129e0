//! Compiles a reduction (a top k or an aggregation) for one choice of the build side.
//!
//! [`Reduction::goal`] tells the planning of access paths which pairs an index may leave out.
//! [`Reducer`] has the reduction's expressions in a form that is evaluated on pairs of row numbers.
//! They read *slots*, the numbered columns of each side.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

use super::prefix_sums::{FromPrefixSums, from_prefix_sums};
use super::request::{Aggregation, Reduction};
use crate::condition::{Formula, Hoisting, IndexGoal, Scope, Slots};
use crate::kernels::{PerRole, Role};

pub(crate) struct Reducer {
    pub reduction: Reduction,
    /// The columns that the reduction reads. A table's slots start with these, so the numbers
    /// agree.
    pub slots: Slots,
    pub columns: PerRole<Vec<PhysicalExprRef>>,
    pub types: PerRole<Vec<DataType>>,
    /// The order keys of a top k, or the group keys of an aggregation.
    pub keys: Vec<Formula>,
    /// The side that the group keys read, or whose rows each keep their top k matches.
    pub grouped: Role,
    pub aggregates: Vec<CompiledAggregate>,
}

pub(crate) struct CompiledAggregate {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<Formula>,
    pub filter: Option<Formula>,
    pub from_prefix_sums: Option<FromPrefixSums<Formula>>,
}

impl Debug for Reducer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.reduction.fmt(f)
    }
}

fn grouped_side(aggregation: &Aggregation, scope: &Scope) -> Result<Role> {
    let groups = aggregation.groups()?;
    let mut roles = [Role::Probe, Role::Build].into_iter();
    let role = roles.find(|&role| groups.iter().all(|group| scope.is_of(role, group)));
    role.ok_or_else(|| {
        internal_datafusion_err!("the groups of a join's totals are not of one side")
    })
}

impl Reduction {
    /// What an index must find. That is every pair if the join preserves build rows, since it must
    /// then learn which of them have matched.
    pub fn goal(&self, scope: &Scope, keeps_build_rows: bool) -> Result<IndexGoal> {
        Ok(match self {
            _ if keeps_build_rows => IndexGoal::Pairs,
            Self::TopK(top_k) if scope.role_of(top_k.of) == Role::Build => IndexGoal::Pairs,
            Self::TopK(top_k) => top_k.order.first().map_or(IndexGoal::Pairs, |key| {
                IndexGoal::TopK { key: key.clone(), with_ties: top_k.needs_ties() }
            }),
            Self::Aggregation(aggregation) => {
                let mut weights = vec![];
                let use_prefix_sums = aggregation
                    .aggregates()?
                    .iter()
                    .all(|one| from_prefix_sums(one, scope, &mut weights).is_some());
                if use_prefix_sums && grouped_side(aggregation, scope)? == Role::Probe {
                    IndexGoal::Aggregation(weights)
                } else {
                    IndexGoal::Pairs
                }
            }
        })
    }
}

impl Reducer {
    pub fn new(reduction: Reduction, scope: &Scope) -> Result<Self> {
        let (mut slots, mut weights) = (Slots::default(), vec![]);
        // An unmatched row is padded with NULL columns, on which the expressions must still be
        // evaluated. So no part of them is computed ahead.
        let mut compile =
            |expr: &PhysicalExprRef| Formula::compile(expr, scope, Hoisting::Off, &mut slots);
        let (keys, grouped, written) = match &reduction {
            Reduction::TopK(top_k) => (
                top_k.order.iter().map(|key| Arc::clone(&key.expr)).collect(),
                scope.role_of(top_k.of),
                vec![],
            ),
            Reduction::Aggregation(aggregation) => (
                aggregation.groups()?,
                grouped_side(aggregation, scope)?,
                aggregation.aggregates()?,
            ),
        };
        let keys = keys.iter().map(&mut compile).collect::<Result<_>>()?;
        let mut aggregates = vec![];
        for one in written {
            let from_prefix_sums = match from_prefix_sums(&one, scope, &mut weights) {
                Some(FromPrefixSums::Counted { states, weight, factor, filter }) => {
                    let [factor, filter] =
                        [factor, filter].map(|expr| expr.as_ref().map(&mut compile).transpose());
                    Some(FromPrefixSums::Counted {
                        states,
                        weight,
                        factor: factor?,
                        filter: filter?,
                    })
                }
                other => other.map(|_| FromPrefixSums::Once),
            };
            let arguments = one.arguments.iter().map(&mut compile).collect::<Result<_>>()?;
            let filter = one.filter.as_ref().map(&mut compile).transpose()?;
            aggregates.push(CompiledAggregate {
                function: one.function,
                arguments,
                filter,
                from_prefix_sums,
            });
        }
        Ok(Self {
            reduction,
            columns: slots.bind(scope)?,
            types: slots.types(scope)?,
            slots,
            keys,
            grouped,
            aggregates,
        })
    }
}
