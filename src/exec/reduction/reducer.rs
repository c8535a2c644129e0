//! Compiles a reduction (a top k or an aggregation) for one choice of the build side.
//!
//! [`Reduction::goal`] tells the planning of access paths which pairs an index may leave out.
//! [`Reducer`] has the reduction's expressions in a form that is evaluated on pairs of row numbers.
//! They read *slots*, the numbered columns of each side.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::GroupsAccumulator;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExprRef};

use super::derivation::{Derivation, derivation};
use super::request::{Aggregation, Ranking, Reduction};
use crate::condition::{Formula, Hoisting, IndexGoal, Scope, SlotReader, Slots, TopKGoal};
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
    /// Whether other group keys read the probe side. `grouped` is then the build side.
    pub groups_both_sides: bool,
    pub aggregates: Vec<CompiledAggregate>,
}

pub(crate) struct CompiledAggregate {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<Formula>,
    pub filter: Option<Formula>,
    pub derivation: Option<Derivation<Formula>>,
}

impl CompiledAggregate {
    pub fn groups_accumulator(&self) -> Result<Box<dyn GroupsAccumulator>> {
        groups_accumulator(&self.function)
    }

    /// Which of `count` pairs pass the `FILTER` clause, if there is one.
    pub fn passes(&self, inputs: SlotReader, count: usize) -> Result<Option<BooleanArray>> {
        let passes = self.filter.as_ref().map(|one| one.compute(inputs, count)).transpose()?;
        Ok(passes.and_then(|passes| passes.as_boolean_opt().cloned()))
    }

    /// Adds one pair for each entry of `groups`, which are below `group_count`.
    pub fn update(
        &self,
        running: &mut dyn GroupsAccumulator,
        inputs: SlotReader,
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        let passes = self.passes(inputs, groups.len())?;
        let values = match &passes {
            // The filter guards the arguments.
            Some(passes) => {
                let live = passes
                    .nulls()
                    .map_or(passes.values().clone(), |own| passes.values() & own.inner());
                self.arguments.iter().map(|one| one.compute_live(inputs, &live)).collect()
            }
            None => computed(&self.arguments, inputs, groups.len()),
        }?;
        running.update_batch(&values, groups, passes.as_ref(), group_count)
    }
}

/// An accumulator for many groups, even of a function that has none of its own.
pub(crate) fn groups_accumulator(
    function: &Arc<AggregateFunctionExpr>,
) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return function.create_groups_accumulator();
    }
    let function = Arc::clone(function);
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

impl Debug for Reducer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.reduction.fmt(f)
    }
}

/// The group keys that read the build side. Each key reads one side only.
fn build_side_groups(aggregation: &Aggregation, scope: &Scope) -> Result<Vec<PhysicalExprRef>> {
    let mut groups = aggregation.groups()?;
    groups.retain(|group| !scope.is_of(Role::Probe, group));
    Ok(groups)
}

impl Reduction {
    /// What an index must find. That is every pair if the join preserves build rows, since it must
    /// then learn which of them have matched.
    pub fn goal(&self, scope: &Scope, keeps_build_rows: bool) -> Result<IndexGoal> {
        Ok(match self {
            _ if keeps_build_rows => IndexGoal::Pairs,
            Self::TopK(top_k) if scope.role_of(top_k.of) == Role::Build => IndexGoal::Pairs,
            Self::TopK(top_k) if top_k.order.is_empty() => IndexGoal::Pairs,
            Self::TopK(top_k) => IndexGoal::TopK(TopKGoal {
                order: top_k.order.clone(),
                count: top_k.count,
                keeps_ties: top_k.ranking != Ranking::RowNumber,
            }),
            Self::Aggregation(aggregation) => {
                let (mut inputs, group_keys) = (vec![], build_side_groups(aggregation, scope)?);
                let is_derived = |one| derivation(one, scope, &mut inputs).is_some();
                match aggregation.aggregates()?.iter().all(is_derived) {
                    true => IndexGoal::Aggregation { inputs, group_keys },
                    false => IndexGoal::Pairs,
                }
            }
        })
    }
}

impl Reducer {
    pub fn new(reduction: Reduction, scope: &Scope) -> Result<Self> {
        let (mut slots, mut inputs) = (Slots::default(), vec![]);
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
            Reduction::Aggregation(aggregation) => {
                let is_by_probe_row = build_side_groups(aggregation, scope)?.is_empty();
                let grouped = if is_by_probe_row { Role::Probe } else { Role::Build };
                (aggregation.groups()?, grouped, aggregation.aggregates()?)
            }
        };
        let groups_both_sides = matches!(reduction, Reduction::Aggregation(_))
            && !keys.iter().all(|key| scope.is_of(grouped, key));
        let keys = keys.iter().map(&mut compile).collect::<Result<_>>()?;
        let mut aggregates = vec![];
        for one in written {
            let derivation = match derivation(&one, scope, &mut inputs) {
                Some(Derivation::Summarised { summary, input, repeated, filter }) => {
                    let repeated = repeated.as_ref().map(&mut compile).transpose()?;
                    let filter = filter.as_ref().map(&mut compile).transpose()?;
                    Some(Derivation::Summarised { summary, input, repeated, filter })
                }
                other => other.map(|_| Derivation::Once),
            };
            let arguments = one.arguments.iter().map(&mut compile).collect::<Result<_>>()?;
            let filter = one.filter.as_ref().map(&mut compile).transpose()?;
            aggregates.push(CompiledAggregate {
                function: one.function,
                arguments,
                filter,
                derivation,
            });
        }
        Ok(Self {
            reduction,
            columns: slots.bind(scope)?,
            types: slots.types(scope)?,
            slots,
            keys,
            grouped,
            groups_both_sides,
            aggregates,
        })
    }
}

/// The values of each formula on `count` pairs.
pub(crate) fn computed(all: &[Formula], inputs: SlotReader, count: usize) -> Result<Vec<ArrayRef>> {
    all.iter().map(|formula| formula.compute(inputs, count)).collect()
}
