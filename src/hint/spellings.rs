//! Spellings from other databases, which DataFusion refuses or takes for something else.
//!
//! They leave no trace in a plan, so `broadcast_join.corrections` handles them in the statement.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::sql::sqlparser::ast::{
    JoinOperator, Select, SelectFlavor, SelectItem, TableFactor, TableWithJoins, VisitorMut,
    WildcardAdditionalOptions,
};

const BY_POSITION: [&str; 2] = ["positional", "paste"];

pub(super) struct OtherSpellings;

fn joins(table: &mut TableWithJoins) -> Result<()> {
    let mut before = &table.relation;
    for join in &mut table.joins {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. } = before
            && !alias.explicit
            && alias.name.quote_style.is_none()
            && BY_POSITION.iter().any(|word| alias.name.value.eq_ignore_ascii_case(word))
        {
            return plan_err!(
                "there is no {} JOIN; number the rows of both sides with row_number() OVER (ORDER BY …), and join on that",
                alias.name.value.to_uppercase()
            );
        }
        match &join.join_operator {
            JoinOperator::Semi(on) => join.join_operator = JoinOperator::LeftSemi(on.clone()),
            JoinOperator::Anti(on) => join.join_operator = JoinOperator::LeftAnti(on.clone()),
            _ => {}
        }
        before = &join.relation;
    }
    Ok(())
}

fn flow(outcome: Result<()>) -> ControlFlow<DataFusionError> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for OtherSpellings {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.projection = vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
            select.flavor = SelectFlavor::FromFirst;
        }
        flow(select.from.iter_mut().try_for_each(joins))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        flow(match factor {
            TableFactor::NestedJoin { table_with_joins, .. } => joins(table_with_joins),
            TableFactor::Table { sample: Some(_), .. }
            | TableFactor::Derived { sample: Some(_), .. } => {
                plan_err!(
                    "there is no TABLESAMPLE; write WHERE random() < 0.1, or ORDER BY random() LIMIT 10"
                )
            }
            _ => Ok(()),
        })
    }
}
