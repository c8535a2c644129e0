//! Gets `ASOF JOIN`, which DataFusion's SQL planner refuses, through it as two plain joins.
//!
//! ```text
//! a ASOF JOIN b MATCH_CONDITION (m) ON k   ──►   a LEFT JOIN b ON k LEFT SEMI JOIN (SELECT 1) ON __asof(m)
//! ```
//!
//! The analyzer makes a join under a window of those.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{
    self, Join, JoinConstraint, JoinOperator, Select, TableFactor, TableWithJoins, Value,
    VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::marker::{AS_OF, arguments_of, call};

/// Shows our spelling to those who write DuckDB's or ClickHouse's.
pub(super) fn explained(error: DataFusionError, sql: &str) -> DataFusionError {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_or_default();
    let count = |keyword| {
        tokens
            .iter()
            .filter(|token| matches!(token, Token::Word(word) if word.keyword == keyword))
            .count()
    };
    match count(Keyword::ASOF) > count(Keyword::MATCH_CONDITION) && count(Keyword::JOIN) > 0 {
        true => plan_datafusion_err!(
            "an as-of join is written a ASOF JOIN b MATCH_CONDITION (a.t >= b.t) ON a.k = b.k, and keeps every row of a"
        ),
        false => error,
    }
}

#[derive(Default)]
pub(super) struct MarkAsOf {
    pub has_marked: bool,
}

impl MarkAsOf {
    fn mark(&mut self, table: &mut TableWithJoins) -> Result<()> {
        for mut join in std::mem::take(&mut table.joins) {
            let JoinOperator::AsOf { match_condition, constraint } = join.join_operator else {
                table.joins.push(join);
                continue;
            };
            join.join_operator = JoinOperator::LeftOuter(match constraint {
                JoinConstraint::None => JoinConstraint::On(ast::Expr::value(Value::Boolean(true))),
                other => other,
            });
            let marked = call(AS_OF, vec![match_condition])?;
            let table_sql = format!("(SELECT 1 AS {AS_OF})");
            let relation =
                Parser::new(&GenericDialect).try_with_sql(&table_sql)?.parse_table_factor()?;
            let marker = Join {
                relation,
                global: false,
                join_operator: JoinOperator::LeftSemi(JoinConstraint::On(marked)),
            };
            table.joins.extend([join, marker]);
            self.has_marked = true;
        }
        Ok(())
    }
}

impl VisitorMut for MarkAsOf {
    type Break = DataFusionError;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        select
            .from
            .iter_mut()
            .try_for_each(|table| self.mark(table))
            .map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_table_factor(
        &mut self,
        factor: &mut TableFactor,
    ) -> ControlFlow<DataFusionError> {
        let TableFactor::NestedJoin { table_with_joins, .. } = factor else {
            return ControlFlow::Continue(());
        };
        self.mark(table_with_joins).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

/// The comparison of an as-of join, if this is the filter that marks one.
pub(crate) fn match_condition(filter: &Expr) -> Option<&Expr> {
    arguments_of(filter, AS_OF)?.first()
}
