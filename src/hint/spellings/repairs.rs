//! Respells a statement that DataFusion's planner has refused, for a second attempt.
//!
//! ```text
//! SELECT EXISTS (q), EXISTS (r)      the two get names of their own
//! FROM a, (SELECT a.x + 1) t         the subquery becomes lateral
//! FROM a, range(a.n) t               FROM a, LATERAL (SELECT unnest(range(a.n)) AS value) t
//! [a.x, 1], (x / 2, y), ROW(x, y)    calls, whose arguments may be any expression
//! WHERE x = min(outer.x)             WHERE x = (SELECT min(outer.x))
//! VALUES (now()), ('2020-01-01')     VALUES (now()), (coalesce('2020-01-01', now()))
//! ```
//!
//! A statement that DataFusion plans never comes here, so it keeps its names and its meaning.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::DataType;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, JoinOperator, Query, Select, SelectItem, SetExpr,
    TableFactor, Value, VisitMut, VisitorMut, visit_expressions,
};
use recursive::recursive;

use super::tree::{call, called, flow, for_each_own_expr, selecting, take, template};
use crate::hint::names::name_of;

const AGGREGATES: [&str; 5] = ["min", "max", "sum", "avg", "count"];
/// The table functions that are also functions that give a list.
const SERIES: [&str; 2] = ["range", "generate_series"];

#[derive(Default)]
pub(crate) struct Repairs {
    /// A number for each distinct subquery, by its text.
    numbers: HashMap<String, usize>,
}

fn is_subquery(expr: &Expr) -> bool {
    matches!(expr, Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. })
}

fn is_quantified(expr: &Expr) -> bool {
    matches!(expr, Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } if is_subquery(right))
}

fn as_value(expr: Expr) -> SelectItem {
    SelectItem::ExprWithAlias { expr, alias: Ident::new("value") }
}

/// The columns that an expression names, each with its table if that is written.
fn columns_in(expr: &Expr) -> Vec<Option<String>> {
    let mut tables = vec![];
    let _ = visit_expressions(expr, |part| {
        match part {
            Expr::Identifier(_) => tables.push(None),
            Expr::CompoundIdentifier(parts) => tables.push(Some(parts[0].value.to_lowercase())),
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    tables
}

/// Lets a table read the tables before it, and those of outer queries.
fn make_lateral(factor: &mut TableFactor, is_first: bool) -> Result<()> {
    let (name, arguments, alias) = match factor {
        TableFactor::Derived { lateral, .. } => {
            *lateral |= !is_first;
            return Ok(());
        }
        TableFactor::Table { name, args: Some(args), alias, .. } => (name, &args.args, alias),
        TableFactor::Function { name, args, alias, .. } => (name, &*args, alias),
        _ => return Ok(()),
    };
    let arguments = Vec::from_iter(arguments.iter().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(own)) => Some(own.clone()),
        _ => None,
    }));
    let (name, alias) = (name.to_string().to_lowercase(), alias.clone());
    let is_computed = |own: &Expr| !columns_in(own).is_empty() || is_subquery(own);
    let list = match &arguments[..] {
        [list] if name == "unnest" => list.clone(),
        _ if SERIES.contains(&name.as_str()) && arguments.iter().any(is_computed) => {
            call(&name, arguments)?
        }
        _ => return Ok(()),
    };
    let subquery = selecting(as_value(call("unnest", vec![list])?), None)?;
    *factor = TableFactor::Derived { lateral: !is_first, subquery, alias, sample: None };
    Ok(())
}

impl Repairs {
    /// DataFusion's name for a subquery leaves out its text, so this wraps it in one that differs.
    fn number_subqueries(&mut self, node: &mut impl VisitMut) -> Result<()> {
        for_each_own_expr(node, |expr| {
            // The subquery of `ANY` or `ALL` must stay bare, so its wrapper moves up.
            if let Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } = expr
                && let Expr::Case { conditions, .. } = &mut **right
                && let [only] = &mut conditions[..]
                && is_subquery(&only.result)
            {
                **right = take(&mut only.result);
            }
            if is_subquery(expr) || is_quantified(expr) {
                let count = self.numbers.len();
                let number = *self.numbers.entry(expr.to_string()).or_insert(count);
                let mut numbered =
                    template(&format!("CASE WHEN {number} = {number} THEN 1 END"))?.parse_expr()?;
                if let Expr::Case { conditions, .. } = &mut numbered {
                    conditions[0].result = take(expr);
                }
                *expr = numbered;
            }
            Ok(())
        })
    }

    fn select(&mut self, select: &mut Select) -> Result<()> {
        let mut tables = HashSet::new();
        for (nth, table) in select.from.iter_mut().enumerate() {
            make_lateral(&mut table.relation, nth == 0)?;
            tables.extend(name_of(&table.relation).last().map(|name| name.to_lowercase()));
            for join in &mut table.joins {
                use JoinOperator::{CrossJoin, Inner, Join, Left, LeftOuter};
                if matches!(
                    join.join_operator,
                    Join(_) | Inner(_) | Left(_) | LeftOuter(_) | CrossJoin(_)
                ) {
                    make_lateral(&mut join.relation, false)?;
                }
                tables.extend(name_of(&join.relation).last().map(|name| name.to_lowercase()));
            }
        }
        for_each_own_expr(&mut select.selection, |expr| {
            let is_plain = matches!(expr, Expr::Function(function) if function.over.is_none());
            if is_plain && called(expr).is_some_and(|(name, _)| AGGREGATES.contains(&name.as_str()))
            {
                let read = columns_in(expr);
                let is_outer = |table: &Option<String>| {
                    table.as_ref().is_some_and(|own| !tables.contains(own))
                };
                if !read.is_empty() && read.iter().all(is_outer) {
                    *expr = Expr::Subquery(selecting(as_value(take(expr)), None)?);
                }
            }
            Ok(())
        })?;

        let mut seen = HashMap::<String, usize>::new();
        for item in &mut select.projection {
            let SelectItem::UnnamedExpr(expr) = item else { continue };
            let (text, mut has_subquery) = (expr.to_string(), false);
            for_each_own_expr(expr, |part| {
                has_subquery |= is_subquery(part);
                Ok(())
            })?;
            let count = *seen.entry(text.clone()).and_modify(|count| *count += 1).or_insert(1);
            if has_subquery || count > 1 {
                let name = if count > 1 { format!("{text}_{count}") } else { text };
                *item = SelectItem::ExprWithAlias {
                    expr: take(expr),
                    alias: Ident::with_quote('"', name),
                };
            }
        }
        self.number_subqueries(&mut select.projection)?;
        self.number_subqueries(&mut select.distinct)?;
        self.number_subqueries(&mut select.group_by)?;
        self.number_subqueries(&mut select.having)?;
        self.number_subqueries(&mut select.qualify)
    }
}

fn as_call(expr: &mut Expr) -> Result<()> {
    let is_simple = |field: &Expr| {
        matches!(field, Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_))
    };
    match expr {
        Expr::Array(array) if !array.elem.is_empty() => {
            *expr = call("make_array", std::mem::take(&mut array.elem))?
        }
        Expr::InSubquery { expr: row, .. }
        | Expr::AnyOp { left: row, .. }
        | Expr::AllOp { left: row, .. } => {
            if let Some((name, fields)) = called(row).filter(|(_, fields)| fields.len() > 1)
                && name == "row"
            {
                **row = Expr::Tuple(fields.into_iter().map(take).collect());
            }
        }
        Expr::BinaryOp { left, right, .. } => {
            for operand in [left, right] {
                if let Expr::Tuple(fields) = &mut **operand
                    && !fields.iter().all(is_simple)
                {
                    **operand = call("struct", std::mem::take(fields))?;
                }
            }
        }
        _ => {}
    }
    Ok(())
}

/// Gives text in `VALUES` the type of a computed value in its column, such as a timestamp.
#[recursive]
fn type_texts(body: &mut SetExpr) -> Result<()> {
    let rows = match body {
        SetExpr::SetOperation { left, right, .. } => {
            return type_texts(left).and(type_texts(right));
        }
        SetExpr::Values(values) => &mut values.rows,
        _ => return Ok(()),
    };
    for at in 0..rows.first().map_or(0, |row| row.content.len()) {
        let column = rows.iter().filter_map(|row| row.content.get(at));
        let is_computed = |own: &&Expr| {
            !matches!(own, Expr::Value(_) | Expr::Identifier(_) | Expr::UnaryOp { .. })
        };
        // As a date, text would lose its time of day.
        let is_date = |own: &&Expr| match own {
            Expr::TypedString(typed) => typed.data_type == DataType::Date,
            other => matches!(other, Expr::Cast { data_type: DataType::Date, .. }),
        };
        let Some(example) = column.filter(is_computed).min_by_key(is_date).cloned() else {
            continue;
        };
        for value in rows.iter_mut().filter_map(|row| row.content.get_mut(at)) {
            if matches!(value, Expr::Value(own) if matches!(own.value, Value::SingleQuotedString(_)))
            {
                *value = call("coalesce", vec![take(value), example.clone()])?;
            }
        }
    }
    Ok(())
}

impl VisitorMut for Repairs {
    type Break = DataFusionError;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        flow(self.select(select))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        flow(type_texts(&mut query.body).and(self.number_subqueries(&mut query.order_by)))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        flow(as_call(expr))
    }
}
