//! Makes each column of a `USING` or a `NATURAL` join one column, with the preserved side's value.
//!
//! DataFusion keeps both sides' columns, and takes one or the other by the order of their names. So
//! the join is respelled with `ON`, and each use of the bare name with its value:
//!
//! ```text
//! SELECT * FROM a FULL JOIN b USING (k) WHERE k > 1
//! SELECT coalesce(a.k, b.k) AS k, a.x, b.y FROM a FULL JOIN b ON a.k = b.k WHERE coalesce(a.k, b.k) > 1
//! ```
//!
//! That needs the columns of each table, which only planning tells. So a statement is planned with
//! [`TableColumns`] listening, and is respelled and planned again until that learns nothing new.

mod grouping;
mod order;
mod select_list;
mod substitution;
mod table_columns;

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{Column, DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, JoinConstraint, JoinOperator, Query, Select, SelectItem,
    TableAlias, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
    WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::tokenizer::{Location, Span};

use super::tree::{binary, call, flow, selecting};
use crate::hint::asof::AsOf;
use crate::hint::names::{alias_of, identity};
pub(crate) use table_columns::TableColumns;

/// A column that a `FROM` gives.
#[derive(Clone)]
struct Visible {
    name: String,
    value: Expr,
    is_merged: bool,
    /// The other sides' columns that an inner join has made equal to it.
    twins: Vec<Expr>,
}

/// Which side's rows a join preserves or gives.
#[derive(Clone, Copy, PartialEq)]
enum Kept {
    Matched,
    Left,
    Right,
    Both,
    LeftOnly,
    RightOnly,
}

/// A join's constraint, the rows that it keeps, and whether the last `USING` column is an inequality.
fn parts_of(operator: &mut JoinOperator) -> Option<(&mut JoinConstraint, Kept, bool)> {
    use JoinOperator::{
        CrossJoin, FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti,
        RightOuter, RightSemi,
    };
    let as_of = AsOf::of(operator).map(|own| (own.kind.to_string(), own.comparison.is_none()));
    Some(match (operator, as_of) {
        (Join(own) | Inner(own) | CrossJoin(own), _) => (own, Kept::Matched, false),
        (Left(own) | LeftOuter(own), _) => (own, Kept::Left, false),
        (Right(own) | RightOuter(own), _) => (own, Kept::Right, false),
        (FullOuter(own), _) => (own, Kept::Both, false),
        (LeftSemi(own) | LeftAnti(own), _) => (own, Kept::LeftOnly, false),
        (RightSemi(own) | RightAnti(own), _) => (own, Kept::RightOnly, false),
        (JoinOperator::AsOf { constraint, .. }, Some((kind, is_in_constraint))) => {
            let kept = match kind.as_str() {
                "RIGHT" => Kept::Right,
                "FULL" => Kept::Both,
                "INNER" | "LEFT" => Kept::Left,
                _ => Kept::LeftOnly,
            };
            (constraint, kept, is_in_constraint)
        }
        _ => return None,
    })
}

fn merges(table: &mut TableWithJoins) -> bool {
    let is_nested = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, alias: None } => merges(table_with_joins),
        _ => false,
    };
    is_nested(&mut table.relation)
        || table.joins.iter_mut().any(|join| {
            let constraint = parts_of(&mut join.join_operator).map(|(own, ..)| own);
            matches!(constraint, Some(JoinConstraint::Using(_) | JoinConstraint::Natural))
                || is_nested(&mut join.relation)
        })
}

/// Takes the tables of `new`, but not its conditions. A lateral table that reads a merged column
/// must be respelled before its own columns can be known.
fn take_tables(old: &mut TableWithJoins, new: TableWithJoins) {
    let joined =
        old.joins.iter_mut().zip(new.joins).map(|(old, new)| (&mut old.relation, new.relation));
    for pair in [(&mut old.relation, new.relation)].into_iter().chain(joined) {
        match pair {
            (
                TableFactor::NestedJoin { table_with_joins: old, .. },
                TableFactor::NestedJoin { table_with_joins: new, .. },
            ) => take_tables(old, *new),
            (old, new) => *old = new,
        }
    }
}

fn only(columns: &[Visible], name: &str) -> Option<usize> {
    let mut named = columns.iter().enumerate().filter(|(_, own)| own.name == name);
    named.next().filter(|_| named.next().is_none()).map(|(at, _)| at)
}

fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

pub(crate) struct MergeColumns<'a> {
    known: &'a HashMap<Span, Vec<Column>>,
    state: &'a SessionState,
    normalizer: IdentNormalizer,
    /// How many tables have been given an alias.
    aliases: u64,
    /// Whether the statement has such a join.
    pub has_found: bool,
}

impl<'a> MergeColumns<'a> {
    pub fn new(known: &'a HashMap<Span, Vec<Column>>, state: &'a SessionState) -> Self {
        let normalizes = state.config_options().sql_parser.enable_ident_normalization;
        Self {
            known,
            state,
            normalizer: IdentNormalizer::new(normalizes),
            aliases: 0,
            has_found: false,
        }
    }

    /// Gives an alias to each subquery that has none, so that its columns can be named.
    fn name_tables(&mut self, table: &mut TableWithJoins) {
        let factors = table.joins.iter_mut().map(|join| &mut join.relation);
        for factor in [&mut table.relation].into_iter().chain(factors) {
            match factor {
                TableFactor::NestedJoin { table_with_joins, .. } => {
                    self.name_tables(table_with_joins)
                }
                TableFactor::Derived { alias: alias @ None, .. } => {
                    self.aliases += 1;
                    let span = Span::new(Location::new(0, self.aliases), Location::empty());
                    let name = Ident::with_span(span, format!("__table_{}", self.aliases));
                    *alias = Some(TableAlias { explicit: true, name, columns: vec![], at: None });
                }
                _ => {}
            }
        }
    }

    /// `None` if its columns are not known yet.
    fn of_factor(&self, factor: &mut TableFactor) -> Result<Option<Vec<Visible>>> {
        let has_alias = alias_of(factor).is_some();
        if let TableFactor::NestedJoin { table_with_joins, .. } = factor
            && !has_alias
        {
            return self.of_joins(table_with_joins);
        }
        Ok(self.known_columns(factor))
    }

    fn known_columns(&self, factor: &TableFactor) -> Option<Vec<Visible>> {
        let visible = |column: &Column| {
            let table = column.relation.iter().flat_map(|table| table.to_vec());
            let mut parts =
                Vec::from_iter(table.chain([column.name.clone()]).map(|own| quoted(&own)));
            let value = match parts.len() {
                1 => Expr::Identifier(parts.remove(0)),
                _ => Expr::CompoundIdentifier(parts),
            };
            Visible { name: column.name.clone(), value, is_merged: false, twins: vec![] }
        };
        self.known.get(&identity(factor)).map(|all| all.iter().map(visible).collect())
    }

    /// Respells the joins, and returns their columns.
    fn of_joins(&self, table: &mut TableWithJoins) -> Result<Option<Vec<Visible>>> {
        let Some(mut left) = self.of_factor(&mut table.relation)? else { return Ok(None) };
        for join in &mut table.joins {
            self.substitute(&mut join.relation, &left, false);
            let Some(mut right) = self.of_factor(&mut join.relation)? else { return Ok(None) };
            self.substitute(&mut join.join_operator, &[&left[..], &right].concat(), true);
            let Some((constraint, kept, is_as_of)) = parts_of(&mut join.join_operator) else {
                return Ok(None);
            };
            let names: Vec<String> = match constraint {
                JoinConstraint::Using(names) => {
                    let names = names.iter().filter_map(|name| name.0.last()?.as_ident());
                    names.map(|name| self.normalizer.normalize(name.clone())).collect()
                }
                JoinConstraint::Natural => {
                    *constraint = JoinConstraint::On(Expr::value(Value::Boolean(true)));
                    let names = left.iter().map(|own| own.name.clone());
                    names.filter(|name| right.iter().any(|own| own.name == *name)).collect()
                }
                _ => vec![],
            };
            let mut terms = vec![];
            for (nth, name) in names.iter().enumerate() {
                let [one, other] = [&left, &right].map(|side| only(side, name));
                let Some((one, other)) = one.zip(other) else {
                    let has = |side: &[Visible]| side.iter().any(|own| own.name == *name);
                    if has(&left) && has(&right) {
                        return plan_err!(
                            "the join's column {name} occurs more than once on one side"
                        );
                    }
                    // DataFusion's own error lists the columns.
                    return Ok(None);
                };
                let values = [left[one].value.clone(), right[other].value.clone()];
                let is_inequality = is_as_of && nth + 1 == names.len();
                let operator =
                    if is_inequality { BinaryOperator::GtEq } else { BinaryOperator::Eq };
                terms.push(binary(values[0].clone(), operator, values[1].clone()));
                match kept {
                    Kept::Matched => {
                        left[one]
                            .twins
                            .extend(right[other].twins.iter().chain([&values[1]]).cloned());
                        right.remove(other)
                    }
                    Kept::Left => right.remove(other),
                    Kept::Right => std::mem::replace(&mut left[one], right.remove(other)),
                    Kept::Both => {
                        left[one].value = call("coalesce", values.into())?;
                        left[one].twins.clear();
                        right.remove(other)
                    }
                    Kept::LeftOnly | Kept::RightOnly => continue,
                };
                left[one].is_merged = true;
            }
            if let Some(all) =
                terms.into_iter().reduce(|all, one| binary(all, BinaryOperator::And, one))
            {
                *constraint = JoinConstraint::On(all);
            }
            match kept {
                Kept::LeftOnly => {}
                Kept::RightOnly => left = right,
                _ => left.extend(right),
            }
        }
        Ok(Some(left))
    }

    /// The columns of all tables of a `FROM`. `None` if some are not known yet.
    fn of_from(&self, from: &mut [TableWithJoins]) -> Result<Option<Vec<Visible>>> {
        let mut all = vec![];
        for table in from {
            self.substitute(&mut table.relation, &all, false);
            let Some(own) = self.of_joins(table)? else { return Ok(None) };
            all.extend(own);
        }
        Ok(Some(all))
    }

    /// The name that a select item gives its column, if it is a plain one.
    fn output_name(&self, item: &SelectItem) -> Option<String> {
        let name = match item {
            SelectItem::UnnamedExpr(Expr::Identifier(name))
            | SelectItem::ExprWithAlias { alias: name, .. } => name,
            SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => parts.last()?,
            _ => return None,
        };
        Some(self.normalizer.normalize(name.clone()))
    }

    /// Whether `written` names the column `value`, with its table.
    fn is_spelling_of(&self, written: &Expr, value: &Expr) -> bool {
        let (Expr::CompoundIdentifier(written), Expr::CompoundIdentifier(value)) = (written, value)
        else {
            return false;
        };
        let normal = |name: &Ident| self.normalizer.normalize(name.clone());
        written
            .iter()
            .rev()
            .zip(value.iter().rev())
            .all(|(one, other)| normal(one) == normal(other))
    }

    /// Returns the columns of the `FROM`, if any are merged.
    fn select(&mut self, select: &mut Select) -> Result<Vec<Visible>> {
        if !select.from.iter_mut().any(merges) {
            return Ok(vec![]);
        }
        self.has_found = true;
        select.from.iter_mut().for_each(|table| self.name_tables(table));
        let mut from = select.from.clone();
        let Some(mut columns) = self.of_from(&mut from)? else {
            select.from.iter_mut().zip(from).for_each(|(old, new)| take_tables(old, new));
            return Ok(vec![]);
        };
        let Some(items) = self.select_list(select, &columns) else { return Ok(vec![]) };
        let before_groups = columns.clone();
        self.prefer_outputs(select, &mut columns);
        let (mut having, mut qualify) = (select.having.take(), select.qualify.take());
        having.iter_mut().for_each(|own| self.resolve_aliases(own, false, select, &columns));
        qualify.iter_mut().for_each(|own| self.resolve_aliases(own, true, select, &columns));
        (select.having, select.qualify) = (having, qualify);
        (select.projection, select.from) = (items, vec![]);
        self.substitute_where_in_reach(select, &before_groups);
        self.substitute(&mut Parts(select), &columns, true);
        select.from = from;
        Ok(columns)
    }
}

/// The clauses of a `SELECT`, visited without the `SELECT` itself.
struct Parts<'a>(&'a mut Select);

impl VisitMut for Parts<'_> {
    fn visit<V: VisitorMut>(&mut self, visitor: &mut V) -> ControlFlow<V::Break> {
        let Select {
            distinct,
            projection,
            selection,
            group_by,
            having,
            named_window,
            qualify,
            distribute_by,
            ..
        } = self.0;
        distinct.visit(visitor)?;
        projection.visit(visitor)?;
        selection.visit(visitor)?;
        group_by.visit(visitor)?;
        having.visit(visitor)?;
        named_window.visit(visitor)?;
        distribute_by.visit(visitor)?;
        qualify.visit(visitor)
    }
}

impl VisitorMut for MergeColumns<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        flow(self.query(query).map(drop))
    }

    /// Joins in brackets with an alias are a subquery in all but spelling.
    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        let TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } = factor else {
            return ControlFlow::Continue(());
        };
        if !merges(table_with_joins) {
            return ControlFlow::Continue(());
        }
        let alias = alias.take();
        let all = SelectItem::Wildcard(WildcardAdditionalOptions::default());
        flow(selecting(all, Some(factor.clone())).map(|subquery| {
            *factor = TableFactor::Derived { lateral: false, subquery, alias, sample: None };
        }))
    }

    /// This is for the members of a set operation. Any other has been respelled with its query.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        flow(self.select(select).map(drop))
    }
}
