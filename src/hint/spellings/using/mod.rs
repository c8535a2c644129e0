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

mod substitution;
mod table_columns;

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{Column, DataFusionError, Result, plan_err};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderByKind,
    Query, Select, SelectItem, SetExpr, TableAlias, TableFactor, TableWithJoins, Value, VisitMut,
    VisitorMut, WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::tokenizer::{Location, Span};

use super::tree::{binary, call, flow, for_each_own_expr, template};
use crate::hint::asof::AsOf;
use crate::hint::names::{alias_of, identity};
pub(crate) use table_columns::TableColumns;

/// A column that a `FROM` gives.
#[derive(Clone)]
struct Visible {
    name: String,
    value: Expr,
    is_merged: bool,
}

/// Which side's rows a join preserves or gives.
#[derive(Clone, Copy, PartialEq)]
enum Kept {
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
        (Join(own) | Inner(own) | Left(own) | LeftOuter(own) | CrossJoin(own), _) => {
            (own, Kept::Left, false)
        }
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

fn is_inner(table: &TableWithJoins) -> bool {
    use JoinOperator::{CrossJoin, Inner, Join};
    let is_plain = |factor: &TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => is_inner(table_with_joins),
        _ => true,
    };
    is_plain(&table.relation)
        && table.joins.iter().all(|join| {
            matches!(join.join_operator, Join(_) | Inner(_) | CrossJoin(_))
                && is_plain(&join.relation)
        })
}

/// `SELECT items FROM factor`.
fn selecting_from(items: &str, factor: TableFactor) -> Result<Box<Query>> {
    let mut query = template(&format!("SELECT {items}"))?.parse_query()?;
    if let SetExpr::Select(select) = &mut *query.body {
        select.from = vec![TableWithJoins { relation: factor, joins: vec![] }];
    }
    Ok(query)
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
    normalizer: IdentNormalizer,
    /// How many tables have been given an alias.
    aliases: u64,
    /// Whether the statement has such a join.
    pub has_found: bool,
    /// Whether a `FROM` with such a join has any but inner joins.
    pub has_outer_join: bool,
}

impl<'a> MergeColumns<'a> {
    pub fn new(known: &'a HashMap<Span, Vec<Column>>, normalizes: bool) -> Self {
        Self {
            known,
            normalizer: IdentNormalizer::new(normalizes),
            aliases: 0,
            has_found: false,
            has_outer_join: false,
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
        let visible = |column: &Column| {
            let table = column.relation.iter().flat_map(|table| table.to_vec());
            let mut parts =
                Vec::from_iter(table.chain([column.name.clone()]).map(|own| quoted(&own)));
            let value = match parts.len() {
                1 => Expr::Identifier(parts.remove(0)),
                _ => Expr::CompoundIdentifier(parts),
            };
            Visible { name: column.name.clone(), value, is_merged: false }
        };
        Ok(self.known.get(&identity(factor)).map(|all| all.iter().map(visible).collect()))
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
                    Kept::Left => right.remove(other),
                    Kept::Right => std::mem::replace(&mut left[one], right.remove(other)),
                    Kept::Both => {
                        left[one].value = call("coalesce", values.into())?;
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

    /// What `*` stands for. `None` for options that DataFusion refuses.
    fn expanded(
        &self,
        options: &WildcardAdditionalOptions,
        columns: &[Visible],
    ) -> Option<Vec<SelectItem>> {
        let WildcardAdditionalOptions { opt_exclude, opt_except, opt_replace, .. } = options;
        (options.opt_ilike.is_none() && options.opt_rename.is_none()).then_some(())?;
        let excluded = opt_exclude.iter().flat_map(|own| match own {
            ExcludeSelectItem::Single(one) => std::slice::from_ref(one),
            ExcludeSelectItem::Multiple(all) => all,
        });
        let excepted = opt_except
            .iter()
            .flat_map(|own| [&own.first_element].into_iter().chain(&own.additional_elements));
        let normal = |name: &Ident| self.normalizer.normalize(name.clone());
        let parts = excluded
            .map(|name| name.0.iter().filter_map(|part| part.as_ident()).map(normal).collect());
        let left_out: Vec<Vec<String>> =
            parts.chain(excepted.map(|name| vec![normal(name)])).collect();
        let is_named = |column: &Visible, name: &Vec<String>| match (&column.value, &name[..]) {
            (_, [bare]) => column.name == *bare,
            (Expr::CompoundIdentifier(own), _) => {
                Vec::from_iter(own.iter().map(|part| part.value.clone())).ends_with(name)
            }
            _ => false,
        };
        left_out.iter().all(|name| columns.iter().any(|own| is_named(own, name))).then_some(())?;
        let item = |column: &Visible| {
            let mut replacements = opt_replace.iter().flat_map(|own| &own.items);
            match replacements.find(|own| normal(&own.column_name) == column.name) {
                Some(own) => SelectItem::ExprWithAlias {
                    expr: own.expr.clone(),
                    alias: quoted(&column.name),
                },
                None => column.item(),
            }
        };
        let kept = columns.iter().filter(|own| !left_out.iter().any(|name| is_named(own, name)));
        Some(kept.map(item).collect())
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

    /// Returns the columns of the `FROM`, if any are merged.
    fn select(&mut self, select: &mut Select) -> Result<Vec<Visible>> {
        if !select.from.iter_mut().any(merges) {
            return Ok(vec![]);
        }
        self.has_found = true;
        self.has_outer_join |= !select.from.iter().all(is_inner);
        select.from.iter_mut().for_each(|table| self.name_tables(table));
        let mut from = select.from.clone();
        let Some(columns) = self.of_from(&mut from)? else { return Ok(vec![]) };
        let mut items = vec![];
        for item in &select.projection {
            let bare = self
                .output_name(item)
                .filter(|_| matches!(item, SelectItem::UnnamedExpr(Expr::Identifier(_))));
            match (item, bare.and_then(|name| only(&columns, &name))) {
                (SelectItem::Wildcard(options), _) => match self.expanded(options, &columns) {
                    Some(all) => items.extend(all),
                    None => return Ok(vec![]),
                },
                (_, Some(at)) if columns[at].is_merged => items.push(columns[at].item()),
                _ => items.push(item.clone()),
            }
        }
        // DataFusion refuses a side's own column beside a merged one that is or has the same name.
        for (name, merged) in
            columns.iter().filter(|own| own.is_merged).map(|own| (&own.name, own.item()))
        {
            let Some(first) = items.iter().position(|item| *item == merged) else { continue };
            for (at, item) in items.iter_mut().enumerate() {
                let is_namesake = at != first && self.output_name(item).as_ref() == Some(name);
                if let SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(_)) = &*item
                    && is_namesake
                    && self.clashes(expr, &merged)
                {
                    // Beside the column `a.k` itself, the name "a.k" would count as taken.
                    let alias = quoted(&match merged {
                        SelectItem::UnnamedExpr(_) => format!("{name}_{}", at + 1),
                        _ => expr.to_string().replace('"', ""),
                    });
                    *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
                }
            }
        }
        (select.projection, select.from) = (items, vec![]);
        self.substitute(&mut Parts(select), &columns, true);
        select.from = from;
        Ok(columns)
    }

    /// A key of `ORDER BY` that is the bare name of one output means that. All others read the `FROM`.
    fn query(&mut self, query: &mut Query) -> Result<()> {
        let SetExpr::Select(select) = &mut *query.body else { return Ok(()) };
        let columns = self.select(select)?;
        let order = query.order_by.as_mut().map(|order| &mut order.kind);
        let (Some(OrderByKind::Expressions(keys)), false) = (order, columns.is_empty()) else {
            return Ok(());
        };
        let outputs =
            Vec::from_iter(select.projection.iter().filter_map(|item| self.output_name(item)));
        let normal = |name: &Ident| self.normalizer.normalize(name.clone());
        let mut hidden = vec![];
        for key in keys {
            if let Expr::Identifier(name) = &key.expr
                && outputs.iter().filter(|own| **own == normal(name)).count() == 1
            {
                continue;
            }
            let mut read = key.expr.clone();
            self.substitute(&mut read, &columns, true);
            let mut has_namesake = false;
            for_each_own_expr(&mut read, |part| {
                let Expr::CompoundIdentifier(parts) = part else { return Ok(()) };
                has_namesake |= select.projection.iter().any(|item| {
                    matches!(item, SelectItem::ExprWithAlias { alias, .. } if parts.last().map(normal) == Some(normal(alias)))
                });
                Ok(())
            })?;
            // DataFusion cannot sort by `a.k` beside an output `k`, so the key becomes an output too.
            if !has_namesake {
                key.expr = read;
            } else if select.distinct.is_none() {
                let alias = Ident::new(format!("__key_{}", hidden.len()));
                hidden.push(alias.value.clone());
                key.expr = Expr::Identifier(alias.clone());
                select.projection.push(SelectItem::ExprWithAlias { expr: read, alias });
            }
        }
        if !hidden.is_empty() {
            let mut subquery = template("SELECT 1")?.parse_query()?;
            std::mem::swap(&mut subquery.body, &mut query.body);
            let with_keys =
                TableFactor::Derived { lateral: false, subquery, alias: None, sample: None };
            query.body =
                selecting_from(&format!("* EXCLUDE ({})", hidden.join(", ")), with_keys)?.body;
        }
        Ok(())
    }

    fn clashes(&self, own: &Expr, merged: &SelectItem) -> bool {
        let (
            Expr::CompoundIdentifier(own),
            SelectItem::UnnamedExpr(Expr::CompoundIdentifier(merged)),
        ) = (own, merged)
        else {
            return true;
        };
        let table = |parts: &[Ident]| {
            parts.iter().nth_back(1).map(|table| self.normalizer.normalize(table.clone()))
        };
        table(own) == table(merged)
    }
}

/// The clauses of a `SELECT`, visited without the `SELECT` itself.
struct Parts<'a>(&'a mut Select);

impl VisitMut for Parts<'_> {
    fn visit<V: VisitorMut>(&mut self, visitor: &mut V) -> ControlFlow<V::Break> {
        let Select {
            distinct, projection, selection, group_by, having, named_window, qualify, ..
        } = self.0;
        distinct.visit(visitor)?;
        projection.visit(visitor)?;
        selection.visit(visitor)?;
        group_by.visit(visitor)?;
        having.visit(visitor)?;
        named_window.visit(visitor)?;
        qualify.visit(visitor)
    }
}

impl Visible {
    fn item(&self) -> SelectItem {
        match &self.value {
            Expr::Function(_) => {
                SelectItem::ExprWithAlias { expr: self.value.clone(), alias: quoted(&self.name) }
            }
            plain => SelectItem::UnnamedExpr(plain.clone()),
        }
    }
}

impl VisitorMut for MergeColumns<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        flow(self.query(query))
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
        flow(selecting_from("*", factor.clone()).map(|subquery| {
            *factor = TableFactor::Derived { lateral: false, subquery, alias, sample: None };
        }))
    }

    /// This is for the members of a set operation. Any other has been respelled with its query.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        flow(self.select(select).map(drop))
    }
}
