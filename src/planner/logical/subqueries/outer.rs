//! Joins subqueries to the outer rows that they depend on, and gives their values as expressions.
//!
//! | subquery | join |
//! |---|---|
//! | `EXISTS` | a semi or an anti join for a whole term of a filter, else a mark join |
//! | `IN`, `ANY`, `ALL` | the same on the comparison, and one more for the NULLs of each side |
//! | scalar | a left join, under an aggregate that counts the rows if there may be several |
//! | `LATERAL` | the join that was written |

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, JoinType, Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value, min};
use datafusion::logical_expr::builder::project;
use datafusion::logical_expr::expr::{InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    BinaryExpr, Case, Distinct, Expr, ExprSchemable, FetchType, LogicalPlan, LogicalPlanBuilder,
    Operator, binary_expr, lit,
};
use recursive::recursive;

use super::places::Unnester;
use super::pull_up::{Chain, Correlated, bounds_of};
use super::push_down::Domain;
use super::scope::{binds, free_references, has_subquery, is_correlated};
use super::single_row::single_row;
use crate::hint::row_fields;
use crate::planner::logical::join_order::may_fail;
use crate::planner::logical::ranked::{SUBQUERY_VALUE, columns_of, filtered, guarded, named};

pub(super) struct Outer<'a, 'b> {
    unnester: &'a mut Unnester<'b>,
    /// The outer rows, with all that has been joined to them.
    pub rows: LogicalPlan,
    /// The outer rows as they came. Domains are made of these, so that the plan grows linearly.
    source: LogicalPlan,
    is_repeatable: bool,
}

/// A subquery that is true, false or NULL.
struct Test {
    rows: Correlated,
    /// It is true if a row satisfies these terms.
    found: Vec<Expr>,
    /// Else it is NULL if a row satisfies any of these.
    unknown: Vec<Expr>,
    is_negated: bool,
}

impl<'a, 'b> Outer<'a, 'b> {
    pub fn new(unnester: &'a mut Unnester<'b>, rows: LogicalPlan) -> Self {
        Self { unnester, source: rows.clone(), rows, is_repeatable: false }
    }

    /// Keeps the rows for which a term is true.
    pub fn keep(&mut self, term: Expr) -> Result<()> {
        match self.test(&term, &[], false)? {
            Some(Test { rows, found, unknown, is_negated }) => {
                let join_type = if is_negated { JoinType::LeftAnti } else { JoinType::LeftSemi };
                for terms in [found].into_iter().chain(unknown.into_iter().map(|one| vec![one])) {
                    self.rows = rows.matched(self.rows.clone(), join_type, terms)?;
                }
            }
            None => {
                let term = self.value(term, &[], false)?;
                self.rows = filtered(self.rows.clone(), vec![term])?;
            }
        }
        Ok(())
    }

    /// The expression without its subqueries. They count only for the rows that satisfy `guard`,
    /// and must not fail for others. Unless `tells_null`, false will do for NULL.
    #[recursive]
    pub fn value(&mut self, expr: Expr, guard: &[Expr], tells_null: bool) -> Result<Expr> {
        if !has_subquery(&expr) {
            return Ok(expr);
        }
        if let Some(Test { rows, found, unknown, is_negated }) =
            self.test(&expr, guard, tells_null)?
        {
            let found = self.mark(&rows, found)?;
            let unknown = unknown.into_iter().map(|terms| self.mark(&rows, vec![terms]));
            let value = match disjunction(unknown.collect::<Result<Vec<_>>>()?) {
                Some(unknown) => found.or(unknown.and(lit(ScalarValue::Boolean(None)))),
                None => found,
            };
            return Ok(if is_negated { !value } else { value });
        }
        let mut guard = guard.to_vec();
        match expr {
            Expr::ScalarSubquery(scalar)
                if self.unnester.takes_all || is_correlated(&scalar.subquery) =>
            {
                self.scalar(&scalar.subquery, &guard)
            }
            Expr::Case(case) => self.case(case, guard),
            Expr::ScalarFunction(mut call) if call.name() == "coalesce" => {
                for argument in &mut call.args {
                    *argument = self.value(std::mem::take(argument), &guard, true)?;
                    guard = self.and(&guard, argument.clone().is_null());
                }
                Ok(Expr::ScalarFunction(call))
            }
            _ => {
                let is_logic = matches!(
                    expr,
                    Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. })
                );
                let mut of_part = |part| self.value(part, &guard, tells_null || !is_logic);
                expr.map_children(|part| of_part(part).map(Transformed::yes)).data()
            }
        }
    }

    fn case(&mut self, mut case: Case, mut guard: Vec<Expr>) -> Result<Expr> {
        if let Some(operand) = &mut case.expr {
            **operand = self.value(std::mem::take(operand), &guard, true)?;
        }
        for (test, then) in &mut case.when_then_expr {
            **test = self.value(std::mem::take(test), &guard, case.expr.is_some())?;
            let holds =
                case.expr.iter().fold(Expr::clone(test), |test, own| Expr::clone(own).eq(test));
            **then = self.value(std::mem::take(then), &self.and(&guard, holds.clone()), true)?;
            guard = self.and(&guard, holds.is_not_true());
        }
        if let Some(otherwise) = &mut case.else_expr {
            **otherwise = self.value(std::mem::take(otherwise), &guard, true)?;
        }
        Ok(Expr::Case(case))
    }

    /// A guard is evaluated again, and on other rows, so it takes only terms that cannot fail or vary.
    fn and(&self, guard: &[Expr], term: Expr) -> Vec<Expr> {
        let is_safe = !may_fail(&term, self.rows.schema());
        guard.iter().cloned().chain(is_safe.then_some(term)).collect()
    }

    /// Computes a value of the outer row that may fail only where the guard holds.
    fn guarded(&self, value: Expr, guard: &[Expr]) -> Expr {
        let schema = self.rows.schema();
        let needs_guard = reads_only(&value, schema) && may_fail(&value, schema);
        guarded(value, conjunction(guard.iter().cloned()).filter(|_| needs_guard))
    }

    /// `None` unless the expression is `EXISTS`, `IN`, `ANY` or `ALL`, or the negation of one.
    fn test(&mut self, mut expr: &Expr, guard: &[Expr], tells_null: bool) -> Result<Option<Test>> {
        let mut is_negated = false;
        while let Expr::Not(inner) = expr {
            (expr, is_negated) = (inner, !is_negated);
        }
        let (operand, operator, subquery, negates) = match expr {
            Expr::Exists(test) => {
                let rows = self.read(for_existence(&test.subquery.subquery), false, guard)?;
                let (rows, is_negated) = (self.unnested(rows)?, is_negated != test.negated);
                return Ok(Some(Test { rows, found: vec![], unknown: vec![], is_negated }));
            }
            Expr::InSubquery(InSubquery { expr, subquery, negated }) => {
                (expr, Some(Operator::Eq), subquery, *negated)
            }
            Expr::SetComparison(SetComparison { expr, subquery, op, quantifier }) => {
                match quantifier {
                    SetQuantifier::Any => (expr, Some(*op), subquery, false),
                    SetQuantifier::All => (expr, op.negate(), subquery, true),
                }
            }
            _ => return Ok(None),
        };
        let (is_negated, plan) = (is_negated != negates, as_set(&subquery.subquery));
        let operands = row_fields(operand).unwrap_or(std::slice::from_ref(operand));
        let Some(operator) = operator.filter(|&own| operands.len() == 1 || own == Operator::Eq)
        else {
            return plan_err!(
                "a row is compared with a subquery by IN, NOT IN, = ANY or <> ALL only"
            );
        };
        if operands.len() != plan.schema().fields().len() {
            return plan_err!(
                "the subquery has {} columns, and is compared with {}",
                plan.schema().fields().len(),
                operands.len()
            );
        }
        let mut own = vec![];
        for operand in operands {
            let value = self.value(operand.clone(), guard, true)?;
            own.push(if value.is_volatile() {
                self.add_column(self.rows.clone(), value)?
            } else {
                self.guarded(value, guard)
            });
        }
        let rows = self.read(plan, false, guard)?;
        let mut rows = self.unnested(rows)?;
        let pairs = own.iter().cloned().zip(rows.outputs.iter().cloned());
        let found = Vec::from_iter(pairs.map(|(own, inner)| binary_expr(own, operator, inner)));
        let mut unknown = vec![];
        if tells_null || is_negated {
            // One side is tested at a time, so that each test filters one input of its join.
            let may_hold =
                found.iter().filter(|_| own.len() > 1).map(|term| term.clone().is_not_false());
            let schema = self.rows.schema().join(rows.inner.schema())?;
            for side in [&own, &rows.outputs] {
                let nullable = side.iter().filter(|value| value.nullable(&schema).unwrap_or(true));
                let has_null = disjunction(nullable.cloned().map(Expr::is_null));
                unknown.extend(has_null.map(|has_null| may_hold.clone().fold(has_null, Expr::and)));
            }
        }
        if !unknown.is_empty() {
            rows.inner = self.unnester.repeatable(rows.inner)?;
        }
        Ok(Some(Test { rows, found, unknown, is_negated }))
    }

    fn mark(&mut self, rows: &Correlated, terms: Vec<Expr>) -> Result<Expr> {
        let marked = rows.matched(self.rows.clone(), JoinType::LeftMark, terms)?;
        let mark = columns_of(&marked).last().unwrap_or_default();
        self.add_column(marked, mark)
    }

    fn add_column(&mut self, joined: LogicalPlan, value: Expr) -> Result<Expr> {
        Ok(self.add_columns(joined, vec![value])?.swap_remove(0))
    }

    /// Makes `joined` the outer rows, with the columns that those had and with these values.
    fn add_columns(&mut self, joined: LogicalPlan, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let names = Vec::from_iter(values.iter().map(|_| self.unnester.names.next(SUBQUERY_VALUE)));
        let values = values.into_iter().zip(&names).map(|(value, name)| value.alias(name));
        self.rows = project(joined, columns_of(&self.rows).chain(values))?;
        Ok(names.into_iter().map(named).collect())
    }

    fn scalar(&mut self, plan: &LogicalPlan, guard: &[Expr]) -> Result<Expr> {
        let [value] = &Vec::from_iter(columns_of(plan))[..] else {
            return plan_err!("a scalar subquery must have one column");
        };
        let counted;
        let plan = if has_one_row_at_most(plan) {
            plan
        } else {
            // The least of one value is that value, and has the fastest accumulator.
            let own = plan.schema().field(0).data_type();
            let only = match own.is_integer()
                || own.is_string()
                || own.is_decimal()
                || own.is_temporal()
            {
                true => min(value.clone()),
                false => first_value(value.clone(), vec![]),
            };
            let calls =
                [only, count(lit(1))].map(|call| call.alias(self.unnester.names.next("__total_")));
            counted = LogicalPlanBuilder::from(plan.clone())
                .aggregate(Vec::<Expr>::new(), calls)?
                .build()?;
            &counted
        };
        let (joined, outputs) = self.joined(plan, true, guard)?;
        let guard = conjunction(guard.iter().cloned());
        let outputs = outputs.into_iter().map(|output| guarded(output, guard.clone()));
        let mut values = self.add_columns(joined, outputs.collect())?;
        Ok(if values.len() == 1 { values.swap_remove(0) } else { single_row().call(values) })
    }

    /// A lateral join of any type that preserves no right rows.
    pub fn join(mut self, right: &LogicalPlan, join_type: JoinType) -> Result<LogicalPlan> {
        if matches!(join_type, JoinType::LeftSemi | JoinType::LeftAnti) {
            let rows = self.read(for_existence(right), false, &[])?;
            return self.unnested(rows)?.matched(self.rows, join_type, vec![]);
        }
        let (joined, outputs) = self.joined(right, join_type == JoinType::Left, &[])?;
        let outputs = outputs.into_iter().zip(right.schema().columns());
        let outputs =
            outputs.map(|(output, column)| output.alias_qualified(column.relation, column.name));
        project(joined, columns_of(&self.rows).chain(outputs))
    }

    fn joined(
        &mut self,
        plan: &LogicalPlan,
        keeps_rows: bool,
        guard: &[Expr],
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let mut rows = self.read(plan, true, guard)?;
        if keeps_rows && !rows.can_keep_rows() {
            rows = self.read(plan, false, guard)?;
        }
        self.unnested(rows)?.joined(self.rows.clone(), keeps_rows, self.unnester.names)
    }

    fn unnested(&mut self, rows: Correlated) -> Result<Correlated> {
        Ok(Correlated { inner: self.unnester.rewrite(rows.inner)?, ..rows })
    }

    /// Pulls up what it can, and pushes the outer values down through the rest.
    fn read(&mut self, plan: &LogicalPlan, may_reduce: bool, guard: &[Expr]) -> Result<Correlated> {
        self.unnester.has_taken = true;
        let free = free_references(plan);
        if let Some((_, column)) = free.iter().find(|(_, own)| !binds(self.source.schema(), own)) {
            return plan_err!(
                "a subquery reads {column}, which must then be in GROUP BY, or in a DISTINCT select list"
            );
        }
        let chain = Chain::of(plan, may_reduce);
        let references = free_references(chain.base);
        let mut rows;
        if references.is_empty() {
            rows = Correlated::new(chain.base.clone(), self.rows.schema(), self.unnester.names)?;
            rows.conditions = guard.to_vec();
        } else {
            self.make_repeatable()?;
            let of_source = guard.iter().filter(|term| reads_only(term, self.source.schema()));
            let source = filtered(self.source.clone(), of_source.cloned().collect())?;
            let domain = Domain::new(source, references, self.unnester.names)?;
            let pushed = domain.push(chain.base, self.unnester.names)?;
            rows = Correlated::new(pushed.plan, self.rows.schema(), self.unnester.names)?;
            let keys =
                pushed.keys.iter().map(|key| rows.renamed(key)).collect::<Result<Vec<_>>>()?;
            rows.conditions = [guard, &domain.same_keys(domain.outer_keys(), &keys)].concat();
        }
        rows.pull_up(&chain, self.unnester.names)?;
        // The sides of an equality become join keys, which are computed before any other term.
        for term in &mut rows.conditions {
            if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = term {
                for side in [left, right] {
                    **side = self.guarded(std::mem::take(side), guard);
                }
            }
        }
        Ok(rows)
    }

    /// The source is about to be read a second time, and must give the same rows then.
    fn make_repeatable(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_repeatable, true) {
            let repeatable = self.unnester.repeatable(self.source.clone())?;
            self.rows = with_source(self.rows.clone(), &self.source, &repeatable)?;
            self.source = repeatable;
        }
        Ok(())
    }
}

fn reads_only(expr: &Expr, schema: &DFSchema) -> bool {
    expr.column_refs().into_iter().all(|column| binds(schema, column))
}

/// The source is always the first input of what is joined to it.
#[recursive]
fn with_source(rows: LogicalPlan, old: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    if rows == *old {
        return Ok(new.clone());
    }
    let mut is_first = true;
    let replaced = rows.map_children(|input| match std::mem::take(&mut is_first) {
        true => with_source(input, old, new).map(Transformed::yes),
        false => Ok(Transformed::no(input)),
    });
    replaced.data()
}

/// Without the nodes on top that change neither the columns nor the set of rows.
fn as_set(mut plan: &LogicalPlan) -> &LogicalPlan {
    while let LogicalPlan::Distinct(Distinct::All(input)) = plan {
        plan = input;
    }
    plan
}

/// Without the nodes on top that give a row exactly if their input does.
fn for_existence(mut plan: &LogicalPlan) -> &LogicalPlan {
    loop {
        match plan {
            LogicalPlan::Projection(_)
            | LogicalPlan::Distinct(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Window(_) => {}
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {}
            LogicalPlan::Limit(limit)
                if matches!(bounds_of(limit), Some((0, None | Some(1..)))) => {}
            _ => return plan,
        }
        plan = plan.inputs()[0];
    }
}

fn has_one_row_at_most(mut plan: &LogicalPlan) -> bool {
    loop {
        match plan {
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => return true,
            LogicalPlan::EmptyRelation(_) => return true,
            LogicalPlan::Limit(limit)
                if matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(0 | 1)))) =>
            {
                return true;
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Distinct(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::SubqueryAlias(_) => plan = plan.inputs()[0],
            _ => return false,
        }
    }
}
