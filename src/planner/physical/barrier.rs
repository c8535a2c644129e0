//! Keeps DataFusion's filter and sort pushdown from changing the rows of a plan.
//!
//! ```text
//! join, with a filter on b.x            join, with a filter on b.x
//!   HashJoinExec: [a.x, b.x, y]   ──►     BarrierExec: passes filters on y alone
//!                                           HashJoinExec: [a.x, b.x, y]
//! ```
//!
//! DataFusion 55 maps a pushed filter's columns by name, so a filter can reach the wrong one of two
//! columns of one name. It also pushes a filter into a scan that has a limit, and its sort pushdown
//! would reorder the row groups of such a scan. While one of these rules runs, a barrier stands
//! above each node at which that could happen.
//!
//! A plan in which we have changed no join gets no barriers, and stays as DataFusion makes it.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinSide, JoinType, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;
use datafusion::physical_optimizer::pushdown_sort::PushdownSort;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::Plan;
use crate::compat::filters_on;
use crate::exec::BroadcastNestedLoopJoinExec;
use crate::exec::unary::{only_input, passes_input_on, passes_statistics_on};
use crate::planner::trees::replace_nodes;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// One of DataFusion's pushdown rules, with barriers put in before it and taken out after it.
#[derive(Debug)]
pub(crate) struct GuardedPushdown {
    rule: Rule,
    pushes_sorts: bool,
    /// Whether no wrapped rule follows, so that the marker of [`mark_as_changed`] must go too.
    is_last: bool,
}

impl GuardedPushdown {
    pub fn wrap_all(rules: &mut [Rule]) {
        let (filters, sorts) =
            ([FilterPushdown::new(), FilterPushdown::new_post_optimization()], PushdownSort::new());
        let pushdowns = rules.iter_mut().filter(|rule| {
            rule.name() == sorts.name() || filters.iter().any(|own| own.name() == rule.name())
        });
        for (nth, rule) in pushdowns.rev().enumerate() {
            let pushes_sorts = rule.name() == sorts.name();
            *rule = Arc::new(Self { rule: Arc::clone(rule), pushes_sorts, is_last: nth == 0 });
        }
    }
}

/// Marks a changed plan as needing barriers. A plan that has our operator needs no marker, but a
/// hint may have chosen only DataFusion's operators.
pub(super) fn mark_as_changed(plan: Plan) -> Result<Plan> {
    Ok(match has_our_operator(&plan)? {
        true => plan,
        false => Arc::new(BarrierExec { input: plan, open: None }),
    })
}

fn has_our_operator(plan: &Plan) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<BroadcastNestedLoopJoinExec>()))
}

impl PhysicalOptimizerRule for GuardedPushdown {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !has_our_operator(&plan)? && !plan.exists(|node| Ok(node.is::<BarrierExec>()))? {
            return self.rule.optimize(plan, config);
        }
        let guarded = replace_nodes(plan, |input| {
            if self.pushes_sorts && !(input.children().is_empty() && input.fetch().is_some()) {
                return Ok(None);
            }
            let mut open = open_columns(input);
            if open.len() == input.schema().fields().len() {
                return Ok(None);
            }
            // Filters pass the barrier by name too, so only the first column of a name can be open.
            let schema = input.schema();
            open.retain(|&at| place_in(input, schema.field(at).name()) == Some(at));
            Ok(Some(Arc::new(BarrierExec { input: Arc::clone(input), open: Some(open) }) as Plan))
        })?;
        replace_nodes(self.rule.optimize(guarded, config)?, |node| {
            let barrier = node.downcast_ref::<BarrierExec>();
            let barrier = barrier.filter(|barrier| barrier.open.is_some() || self.is_last);
            Ok(barrier.map(|barrier| Arc::clone(&barrier.input)))
        })
    }

    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }
}

/// The output columns on which a filter can safely be pushed into this node.
fn open_columns(node: &Plan) -> HashSet<usize> {
    let schema = node.schema();
    let mut open: HashSet<usize> = match node.downcast_ref::<HashJoinExec>() {
        _ if node.fetch().is_some() => return HashSet::new(),
        Some(join) => told_apart_by(join),
        None => told_apart_by_name(node),
    };
    open.retain(|&at| !has_false_namesake(node, at, schema.field(at).name()));
    open
}

/// The index of the node's first column of this name.
fn place_in(node: &Plan, name: &str) -> Option<usize> {
    node.schema().column_with_name(name).map(|(at, _)| at)
}

/// The output columns that a hash join maps to the right input column. It knows a column's side,
/// and takes the first column of that name there.
fn told_apart_by(join: &HashJoinExec) -> HashSet<usize> {
    let (_, all) = build_join_schema(&join.left.schema(), &join.right.schema(), &join.join_type);
    let schema = join.schema();
    let is_found = |&at: &usize| {
        let source = &all[join.projection.as_ref().map_or(at, |kept| kept[at])];
        let input = if source.side == JoinSide::Left { &join.left } else { &join.right };
        source.side == JoinSide::None
            || place_in(input, schema.field(at).name()) == Some(source.index)
    };
    (0..schema.fields().len()).filter(is_found).collect()
}

/// The output columns that a mapping by name alone gets right.
fn told_apart_by_name(node: &Plan) -> HashSet<usize> {
    let (schema, inputs) = (node.schema(), node.children());
    let passes_rows_on = node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.downcast_ref::<FilterExec>().is_some_and(|filter| filter.projection().is_none());
    // A projection refers to its input by index, so repeated names there do no harm.
    let inputs = inputs.into_iter().filter(|_| !node.is::<ProjectionExec>());
    let mut repeated = HashSet::new();
    for own in inputs.chain([node]).map(|own| own.schema()) {
        let mut seen = HashSet::new();
        let names = own.fields().iter().map(|field| field.name());
        repeated.extend(names.filter(|name| !seen.insert(*name)).cloned());
    }
    let is_found = |&at: &usize| {
        let name = schema.field(at).name();
        !repeated.contains(name) || passes_rows_on && place_in(node, name) == Some(at)
    };
    (0..schema.fields().len()).filter(is_found).collect()
}

/// Whether the node would hand a filter on this column to an input's other column of that name.
fn has_false_namesake(node: &Plan, at: usize, name: &str) -> bool {
    let is_named = |expr: &PhysicalExprRef| {
        expr.downcast_ref::<Column>().is_some_and(|own| own.name() == name)
    };
    let place_in = |input: &Plan| place_in(input, name);
    if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        // A semi join passes a filter on its key to both inputs.
        matches!(join.join_type, JoinType::LeftSemi | JoinType::RightSemi)
            && place_in(&join.left).and(place_in(&join.right)).is_some()
            && join.on.iter().any(|(left, right)| is_named(left) != is_named(right))
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        aggregate.group_expr().expr().get(at).is_some_and(|(group, _)| !is_named(group))
    } else {
        node.is::<UnionExec>()
            && node.children().into_iter().any(|input| place_in(input) != Some(at))
    }
}

/// Passes its input on, and stops some pushed filters. It is removed before the plan runs.
#[derive(Debug)]
struct BarrierExec {
    input: Plan,
    /// A filter passes if it reads only these columns. `None` for the marker of a changed plan.
    open: Option<HashSet<usize>>,
}

impl DisplayAs for BarrierExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for BarrierExec {
    passes_input_on!();
    // A filter above learns from them which columns are constant, and sorts may rely on that.
    passes_statistics_on!();

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: only_input(self.as_ref(), children)?, open: self.open.clone() }))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<PhysicalExprRef>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let open = self.open.clone().unwrap_or_default();
        let passed = filters_on(&filters, open, &self.input)?;
        Ok(FilterDescription::new().with_child(passed))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, context)
    }
}
