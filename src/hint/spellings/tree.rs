//! Builds and walks pieces of a syntax tree.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Query, SelectItem,
    SetExpr, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Tokenizer;

/// A parser for SQL of our own. Its nodes have no positions, which could be taken for the user's.
pub(crate) fn template(sql: &str) -> Result<Parser<'static>> {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize().map_err(ParserError::from)?;
    Ok(Parser::new(&GenericDialect).with_tokens(tokens))
}

pub(crate) fn call(name: &str, arguments: Vec<Expr>) -> Result<Expr> {
    let mut call = template(&format!("{name}()"))?.parse_expr()?;
    if let Expr::Function(function) = &mut call
        && let FunctionArguments::List(list) = &mut function.args
    {
        list.args.extend(arguments.into_iter().map(|own| FunctionArg::Unnamed(own.into())));
    }
    Ok(call)
}

/// `SELECT item FROM table`.
pub(super) fn selecting(item: SelectItem, table: Option<TableFactor>) -> Result<Box<Query>> {
    let mut query = template("SELECT 1")?.parse_query()?;
    if let SetExpr::Select(select) = &mut *query.body {
        select.projection = vec![item];
        select.from.extend(table.map(|relation| TableWithJoins { relation, joins: vec![] }));
    }
    Ok(query)
}

/// The name, in lower case, and the plain arguments of a function call.
pub(super) fn called(expr: &mut Expr) -> Option<(String, Vec<&mut Expr>)> {
    let Expr::Function(function) = expr else { return None };
    let FunctionArguments::List(list) = &mut function.args else { return None };
    let plain = list.args.iter_mut().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(own)) => Some(own),
        _ => None,
    });
    Some((function.name.to_string().to_lowercase(), plain.collect()))
}

pub(crate) fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    let [left, right] = [left, right].map(|operand| match operand {
        Expr::BinaryOp { .. } | Expr::Between { .. } => Box::new(Expr::Nested(Box::new(operand))),
        _ => Box::new(operand),
    });
    Expr::BinaryOp { left, op, right }
}

pub(crate) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::Tuple(vec![]))
}

pub(crate) fn flow(outcome: Result<()>) -> ControlFlow<DataFusionError> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub(crate) fn visit(
    statement: &mut Statement,
    visitor: &mut impl VisitorMut<Break = DataFusionError>,
) -> ControlFlow<DataFusionError> {
    match statement {
        Statement::Statement(inner) => inner.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        // The other statements hold no query.
        _ => ControlFlow::Continue(()),
    }
}

pub(crate) fn rewrite(
    statement: &mut Statement,
    visitor: &mut impl VisitorMut<Break = DataFusionError>,
) -> Result<()> {
    visit(statement, visitor).break_value().map_or(Ok(()), Err)
}

/// Calls `change` on each expression that is not inside a subquery, the innermost first.
pub(super) fn for_each_own_expr(
    node: &mut impl VisitMut,
    change: impl FnMut(&mut Expr) -> Result<()>,
) -> Result<()> {
    struct Own<Change> {
        change: Change,
        depth: usize,
    }

    impl<Change: FnMut(&mut Expr) -> Result<()>> VisitorMut for Own<Change> {
        type Break = DataFusionError;

        fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
            self.depth += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
            self.depth -= 1;
            ControlFlow::Continue(())
        }

        fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
            flow(if self.depth == 0 { (self.change)(expr) } else { Ok(()) })
        }
    }

    node.visit(&mut Own { change, depth: 0 }).break_value().map_or(Ok(()), Err)
}
