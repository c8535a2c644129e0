//! Reorders inner joins to avoid cross joins, where a condition other than an equality can link the
//! inputs.
//!
//! ```text
//! Join: f.x > a.lo AND f.y > b.lo          Join: f.y > b.lo
//!   Cross Join                       ──►     Join: f.x > a.lo
//!     a                                        a
//!     b                                        f
//!   f                                        b
//! ```
//!
//! The method is greedy and uses no sizes: the first term, in the order of evaluation, that links
//! two parts joins them next. The joins stay as they are unless that leaves fewer cross joins. They
//! also stay if the new order would give up an equality, or evaluate a term that can fail ahead of
//! its guard.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, JoinConstraint, JoinType, NullEquality, Result, ScalarValue};
use datafusion::logical_expr::utils::{
    can_hash, conjunction, find_valid_equijoin_key_pair, split_conjunction,
};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator, Projection,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_expr::expressions::CastExpr;

use crate::options::{BroadcastJoinOptions, BroadcastMode};
use crate::tuning::ShortCut;

/// More inputs than this keep their order.
const MAX_INPUTS: usize = 64;

#[derive(Debug)]
pub(crate) struct LinkJoins;

impl OptimizerRule for LinkJoins {
    fn name(&self) -> &str {
        "link_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let options = config.options();
        let own = BroadcastJoinOptions::of(&options);
        // These modes refer to the sides as the query wrote them, so the order must stay.
        let names_sides = matches!(own.mode, BroadcastMode::Left | BroadcastMode::Right);
        let may_reorder = own.enabled && !names_sides && options.optimizer.join_reordering;
        let mut flat = JoinGraph::default();
        if !may_reorder
            || plain_inner(&plan).is_none()
            || flat.add(&plan, 0).is_none()
            || flat.products == 0
        {
            return Ok(Transformed::no(plan));
        }
        Ok(match flat.linked(plan.schema())?.filter(|_| ShortCut::JoinReordering.is_taken()) {
            Some(linked) if linked.schema() == plan.schema() => Transformed::yes(linked),
            Some(linked) => Transformed::yes(LogicalPlan::Projection(Projection::new_from_schema(
                Arc::new(linked),
                Arc::clone(plan.schema()),
            ))),
            None => Transformed::no(plan),
        })
    }
}

fn plain_inner(plan: &LogicalPlan) -> Option<&Join> {
    let LogicalPlan::Join(join) = plan else { return None };
    let is_plain = join.join_type == JoinType::Inner
        && join.null_equality == NullEquality::NullEqualsNothing
        && !join.filter.as_ref().is_some_and(Expr::is_volatile);
    is_plain.then_some(join)
}

/// A tree of inner joins, flattened into its inputs and its terms.
#[derive(Default)]
struct JoinGraph<'a> {
    inputs: Vec<&'a LogicalPlan>,
    /// The terms in their order of evaluation, each with whether it is the key of a hash join.
    terms: Vec<(Expr, bool)>,
    /// How many of the joins have no condition.
    products: usize,
}

struct JoinTerm {
    expr: Expr,
    inputs: BTreeSet<usize>,
    is_key: bool,
}

impl JoinTerm {
    fn is_equality(&self) -> bool {
        matches!(self.expr, Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }))
    }
}

/// A subset of the inputs, and the plan that joins them.
struct JoinedInputs {
    inputs: BTreeSet<usize>,
    plan: LogicalPlan,
}

impl<'a> JoinGraph<'a> {
    fn add(&mut self, plan: &'a LogicalPlan, depth: usize) -> Option<()> {
        if depth.max(self.inputs.len()) >= MAX_INPUTS {
            return None;
        }
        let Some(join) = plain_inner(plan) else {
            self.inputs.push(plan);
            return Some(());
        };
        self.add(&join.left, depth + 1)?;
        self.add(&join.right, depth + 1)?;
        self.products += usize::from(join.on.is_empty() && join.filter.is_none());
        self.terms
            .extend(join.on.iter().map(|(left, right)| (left.clone().eq(right.clone()), true)));
        self.terms.extend(
            join.filter.iter().flat_map(split_conjunction).map(|term| (term.clone(), false)),
        );
        Some(())
    }

    /// The inputs that a term reads. `None` if it has an outer reference, or a column that is not
    /// in exactly one input.
    fn inputs_of(&self, term: &Expr) -> Option<BTreeSet<usize>> {
        let is_outer = term.exists(|node| Ok(matches!(node, Expr::OuterReferenceColumn(..))));
        let columns = term.column_refs().into_iter().map(|column| {
            let mut holders =
                (0..self.inputs.len()).filter(|&at| self.inputs[at].schema().has_column(column));
            holders.next().filter(|_| holders.next().is_none())
        });
        columns.collect::<Option<_>>().filter(|_| is_outer.is_ok_and(|is_outer| !is_outer))
    }

    /// The reordered plan. `None` unless it has fewer cross joins, and keeps every equality and
    /// guard.
    fn linked(self, schema: &DFSchema) -> Result<Option<LogicalPlan>> {
        let terms = self.terms.iter().map(|(expr, is_key)| {
            Some(JoinTerm { expr: expr.clone(), inputs: self.inputs_of(expr)?, is_key: *is_key })
        });
        let Some(mut terms) = terms.collect::<Option<Vec<_>>>() else { return Ok(None) };
        // A lateral subquery must stay behind the inputs that it reads.
        if self.inputs.iter().any(|input| {
            matches!(input, LogicalPlan::Subquery(_)) || !input.all_out_ref_exprs().is_empty()
        }) {
            return Ok(None);
        }
        let part = |(at, plan): (usize, &&LogicalPlan)| JoinedInputs {
            inputs: [at].into(),
            plan: (*plan).clone(),
        };
        let mut parts: Vec<JoinedInputs> = self.inputs.iter().enumerate().map(part).collect();
        let has_fallible_term = terms.iter().any(|term| may_fail(&term.expr, schema));
        let mut products = 0;
        while parts.len() > 1 {
            let link = terms.iter().find_map(|term| {
                let touched =
                    (0..parts.len()).filter(|&at| !parts[at].inputs.is_disjoint(&term.inputs));
                Some((term, <[usize; 2]>::try_from(touched.collect::<Vec<_>>()).ok()?))
            });
            products += usize::from(link.is_none());
            let [first, second] = link.map_or([0, 1], |(_, parts)| parts);
            let is_by_equality = link.is_none_or(|(term, _)| term.is_equality());
            let (mut right, mut left) = (parts.remove(second), parts.remove(first));
            // DataFusion's next pass rebuilds the tree, and keeps the order of the terms only if
            // the tree is left-deep.
            if has_fallible_term && right.inputs.len() > 1 {
                if left.inputs.len() > 1 {
                    return Ok(None);
                }
                std::mem::swap(&mut left, &mut right);
            }
            let inputs = &left.inputs | &right.inputs;
            let is_due = |term: &JoinTerm| term.inputs.is_subset(&inputs);
            let passes_over_equality = !is_by_equality
                && terms.iter().any(|term| {
                    term.is_equality() && term.inputs.is_superset(&inputs) && !is_due(term)
                });
            let mut overtaking =
                terms.iter().skip_while(|term| is_due(term)).filter(|term| is_due(term));
            if passes_over_equality || overtaking.any(|term| may_fail(&term.expr, schema)) {
                return Ok(None);
            }
            let own = terms.extract_if(.., |term| is_due(term)).collect();
            let Some(plan) = joined(left.plan, right.plan, own)? else { return Ok(None) };
            parts.insert(first, JoinedInputs { plan, inputs });
        }
        Ok(parts.pop().filter(|_| products < self.products).map(|whole| whole.plan))
    }
}

/// Whether the term could raise an error. Comparisons, logic, widening casts, and arithmetic that
/// wraps or rounds are known not to.
pub(super) fn may_fail(term: &Expr, schema: &DFSchema) -> bool {
    use Operator::*;
    let is_plain =
        |part: &Expr| part.get_type(schema).is_ok_and(|own| own.is_integer() || own.is_floating());
    let is_safe = |part: &Expr| match part {
        Expr::BinaryExpr(BinaryExpr { left, op: Plus | Minus | Multiply, .. }) => {
            is_plain(part) && is_plain(left)
        }
        Expr::BinaryExpr(BinaryExpr { op: Divide | Modulo, right, .. }) => {
            let divisor = right.as_literal().and_then(|own| own.cast_to(&DataType::Float64).ok());
            is_plain(part) && matches!(divisor, Some(ScalarValue::Float64(Some(own))) if own > 0.0)
        }
        Expr::BinaryExpr(BinaryExpr { op, .. }) => matches!(
            op,
            And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
        ),
        Expr::Cast(cast) => cast.expr.get_type(schema).is_ok_and(|from| {
            CastExpr::check_bigger_cast(cast.field.data_type(), &from)
                || from.is_numeric() && *cast.field.data_type() == DataType::Float64
        }),
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotTrue(_)
        | Expr::Between(_)
        | Expr::IsNotNull(_) => true,
        _ => false,
    };
    term.exists(|part| Ok(!is_safe(part))).unwrap_or(true)
}

/// Joins two plans on these terms. `None` if a hash join's key would stop being a key.
fn joined(
    left: LogicalPlan,
    right: LogicalPlan,
    terms: Vec<JoinTerm>,
) -> Result<Option<LogicalPlan>> {
    let (mut keys, mut others) = (vec![], vec![]);
    for JoinTerm { expr: term, is_key, .. } in terms {
        let is_hashable = |key: &Expr| {
            let data_type = key.get_type(left.schema()).or_else(|_| key.get_type(right.schema()));
            can_hash(&data_type.unwrap_or(DataType::Null))
        };
        let key = match &term {
            Expr::BinaryExpr(own) if own.op == Operator::Eq && is_hashable(&own.left) => {
                find_valid_equijoin_key_pair(&own.left, &own.right, left.schema(), right.schema())?
            }
            _ => None,
        };
        match key {
            Some(key) => keys.push(key),
            None if is_key => return Ok(None),
            None => others.push(term),
        }
    }
    let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
    Join::try_new(
        left,
        right,
        keys,
        conjunction(others),
        JoinType::Inner,
        JoinConstraint::On,
        nulls,
        false,
    )
    .map(|join| Some(LogicalPlan::Join(join)))
}
