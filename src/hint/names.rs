//! Finds the relations that a hint names. As in Spark, names are matched as text, by suffix.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    Ident, ObjectNamePart, Select, SetExpr, Spanned, TableAlias, TableFactor, TableWithJoins,
    VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::{Location, Span};

use super::syntax::{Hint, Value, malformed};
use super::{HintWarning, Mark, STRATEGIES, Strategy};
use crate::suggest::did_you_mean;

/// Spark and Databricks know these, so they are no typing mistakes.
const OTHER_HINTS: [&str; 7] = [
    "COALESCE",
    "REPARTITION",
    "REPARTITION_BY_RANGE",
    "REBALANCE",
    "REBALANCE_BY_SIZE",
    "RUNTIME_FILTER",
    "SKEW",
];

/// The marks for one table factor.
#[derive(Debug, Default)]
pub(super) struct Marks {
    pub own: Option<Mark>,
    /// For the result of the `SELECT` whose first relation this is.
    pub of_select: Option<Mark>,
}

pub(super) struct Resolver<'a> {
    pub hints: HashMap<Location, Vec<Hint>>,
    pub case_sensitive: bool,
    /// By [`identity`].
    pub marks: HashMap<Span, Marks>,
    pub warnings: &'a mut Vec<HintWarning>,
}

pub(super) fn alias_of(factor: &TableFactor) -> Option<&TableAlias> {
    match factor {
        TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::NestedJoin { alias, .. }
        | TableFactor::Function { alias, .. }
        | TableFactor::TableFunction { alias, .. }
        | TableFactor::UNNEST { alias, .. } => alias.as_ref(),
        _ => None,
    }
}

/// What a hint can call the relation. An alias hides the table's name.
pub(super) fn name_of(factor: &TableFactor) -> Vec<&str> {
    match (alias_of(factor), factor) {
        (Some(alias), _) => vec![&alias.name.value],
        (None, TableFactor::Table { name, .. }) => name
            .0
            .iter()
            .filter_map(ObjectNamePart::as_ident)
            .map(|part| part.value.as_str())
            .collect(),
        _ => vec![],
    }
}

/// Tells a factor from the statement's others, so that the statement needs no rewriting.
pub(super) fn identity(factor: &TableFactor) -> Span {
    match (alias_of(factor), factor) {
        (_, TableFactor::Table { name, .. }) => name.0.first().map_or(Span::empty(), Spanned::span),
        (Some(alias), _) if alias.name.span != Span::empty() => alias.name.span,
        _ => factor.span(),
    }
}

/// A name in single quotes has no position. This gives each an [`identity`] that no token has.
#[derive(Default)]
pub(super) struct NumberPaths(u64);

impl VisitorMut for NumberPaths {
    type Break = DataFusionError;

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Self::Break> {
        if let TableFactor::Table { name, .. } = factor
            && let Some(ObjectNamePart::Identifier(Ident { span, .. })) = name.0.first_mut()
            && *span == Span::empty()
        {
            self.0 += 1;
            span.end.column = self.0;
        }
        ControlFlow::Continue(())
    }
}

fn collect_relations<'a>(from: &'a mut TableWithJoins, out: &mut Vec<&'a mut TableFactor>) {
    let joined = from.joins.iter_mut().map(|join| &mut join.relation);
    for factor in std::iter::once(&mut from.relation).chain(joined) {
        match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                collect_relations(table_with_joins, out)
            }
            _ => out.push(factor),
        }
    }
}

fn relations_of(select: &mut Select) -> Vec<&mut TableFactor> {
    let mut relations = vec![];
    select.from.iter_mut().for_each(|from| collect_relations(from, &mut relations));
    relations
}

impl VisitorMut for Resolver<'_> {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        let hints = self.hints.remove(&select.select_token.0.span.start).unwrap_or_default();
        match hints.iter().try_for_each(|hint| self.apply(hint, select)) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        }
    }
}

impl Resolver<'_> {
    fn apply(&mut self, hint: &Hint, select: &mut Select) -> Result<()> {
        let written = hint.name.to_ascii_uppercase();
        let Some(strategy) = Strategy::named(&written) else {
            let reason = if OTHER_HINTS.contains(&written.as_str()) {
                "only join hints have an effect".into()
            } else {
                let suggestion = did_you_mean(&written, STRATEGIES.iter().map(|(name, _)| *name));
                format!("there is no such hint{}", suggestion.unwrap_or_default())
            };
            self.warnings.push(HintWarning::new(&hint.name, reason));
            return Ok(());
        };
        if hint.parameters.is_empty() {
            self.mark_result(select, Mark { strategy, name: String::new() });
        }
        for (nth, parameter) in hint.parameters.iter().enumerate() {
            match &parameter.value {
                // The bin size, which an index does not need.
                Value::Number if written == "RANGE_JOIN" && nth == 1 => {}
                Value::Name(parts) => self.mark_named(select, parts, strategy),
                _ => {
                    return Err(malformed(
                        parameter.at,
                        format_args!("{written} takes the names of relations"),
                    ));
                }
            }
        }
        Ok(())
    }

    fn mark_named(&mut self, select: &mut Select, parts: &[String], strategy: Strategy) {
        let mark = Mark { strategy, name: parts.join(".") };
        let mut relations = relations_of(select);
        let mut found = false;
        for factor in &mut relations {
            if self.is_suffix(parts, &name_of(factor)) {
                found = true;
                self.mark_factor(factor, mark.clone(), false);
            }
        }
        if !found {
            let suggestion = self.suggest(parts, &relations).unwrap_or_default();
            let reason = format!(
                "the FROM clause of its SELECT has no relation named {}{suggestion}",
                mark.name
            );
            self.warnings.push(HintWarning::new(&mark, reason));
        }
    }

    fn is_suffix(&self, parts: &[String], name: &[&str]) -> bool {
        let same = |(part, known): (&String, &&str)| {
            part == known || !self.case_sensitive && part.to_lowercase() == known.to_lowercase()
        };
        parts.len() <= name.len() && parts.iter().rev().zip(name.iter().rev()).all(same)
    }

    fn suggest(&self, parts: &[String], relations: &[&mut TableFactor]) -> Option<String> {
        let hidden_by = relations.iter().find_map(|factor| match &**factor {
            TableFactor::Table { name, alias: Some(alias), .. } => {
                let table = name.0.last()?.as_ident()?;
                self.is_suffix(&parts[parts.len() - 1..], &[&table.value])
                    .then_some(&alias.name.value)
            }
            _ => None,
        });
        match hidden_by {
            Some(alias) => Some(format!("; did you mean {alias}? An alias hides the table's name")),
            None => did_you_mean(
                parts.last()?,
                relations.iter().filter_map(|factor| name_of(factor).pop()),
            ),
        }
    }

    fn mark_result(&mut self, select: &mut Select, mark: Mark) {
        match relations_of(select).first_mut() {
            Some(first) => self.mark_factor(first, mark, true),
            None => self.warnings.push(HintWarning::new(&mark, "its SELECT has no FROM clause")),
        }
    }

    fn mark_factor(&mut self, factor: &mut TableFactor, mark: Mark, is_of_select: bool) {
        // DataFusion can join a lateral subquery only if nothing stands between them.
        if let TableFactor::Derived { lateral: true, subquery, .. } = factor
            && let SetExpr::Select(select) = &mut *subquery.body
        {
            return self.mark_result(select, mark);
        }
        let marks = self.marks.entry(identity(factor)).or_default();
        let place = if is_of_select { &mut marks.of_select } else { &mut marks.own };
        let winner = place.get_or_insert_with(|| mark.clone());
        self.warnings.extend(mark.overruled_by(winner));
    }
}
