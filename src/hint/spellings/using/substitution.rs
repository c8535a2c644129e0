//! Replaces the bare name of a merged column by its value, wherever no subquery hides that name.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Query, Select, SelectItem, SetExpr, TableFactor, VisitMut, VisitorMut,
};

use super::{MergeColumns, Visible, only};

impl MergeColumns<'_> {
    /// Puts the values of merged columns in place of their bare names. Unless `is_in_scope`, only a
    /// lateral subquery can see them.
    pub(super) fn substitute(
        &self,
        node: &mut impl VisitMut,
        columns: &[Visible],
        is_in_scope: bool,
    ) {
        let merged =
            columns.iter().filter(|own| own.is_merged && only(columns, &own.name).is_some());
        let merged = Vec::from_iter(merged.cloned());
        if !merged.is_empty() {
            let _ =
                node.visit(&mut Substitution { tables: self, scopes: vec![merged], is_in_scope });
        }
    }
}

struct Substitution<'a> {
    tables: &'a MergeColumns<'a>,
    /// For each level of subqueries, the merged columns that nothing has hidden.
    scopes: Vec<Vec<Visible>>,
    is_in_scope: bool,
}

impl Substitution<'_> {
    /// Enters a subquery, whose own columns and outputs hide ours of the same name. Its tables hide
    /// nothing, since DataFusion looks further out for a column that the table of that name lacks.
    fn enter(&mut self, select: Option<&mut Select>) {
        let mut visible = self.scopes.last().cloned().unwrap_or_default();
        if let Some(select) = select {
            let mut from = select.from.clone();
            match self.tables.of_from(&mut from) {
                Ok(Some(own)) => visible.retain(|ours| own.iter().all(|own| own.name != ours.name)),
                _ => visible.clear(),
            }
            let aliases = select
                .projection
                .iter()
                .filter(|item| matches!(item, SelectItem::ExprWithAlias { .. }));
            let aliases = Vec::from_iter(aliases.filter_map(|item| self.tables.output_name(item)));
            // Only the later clauses can mean an output.
            if visible.iter().any(|ours| aliases.contains(&ours.name)) {
                self.scopes.push(visible.clone());
                let _ = select.projection.visit(self);
                let _ = select.from.visit(self);
                let _ = select.selection.visit(self);
                self.scopes.pop();
            }
            visible.retain(|ours| !aliases.contains(&ours.name));
        }
        self.scopes.push(visible);
    }
}

impl VisitorMut for Substitution<'_> {
    type Break = ();

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        let is_lateral = matches!(
            factor,
            TableFactor::Derived { lateral: true, .. } | TableFactor::UNNEST { .. }
        );
        // Only a lateral table sees the tables before it.
        if self.scopes.len() == 1 && !self.is_in_scope && !is_lateral {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.enter(if let SetExpr::Select(select) = &mut *query.body {
            Some(select)
        } else {
            None
        });
        // The `ORDER BY` of a set operation reads its outputs.
        if query.order_by.is_some() && !matches!(*query.body, SetExpr::Select(_)) {
            self.scopes.last_mut().into_iter().for_each(Vec::clear);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        self.enter(Some(select));
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Identifier(name) = expr {
            let name = self.tables.normalizer.normalize(name.clone());
            if let Some(merged) =
                self.scopes.last().into_iter().flatten().find(|own| own.name == name)
            {
                *expr = merged.value.clone();
            }
        }
        ControlFlow::Continue(())
    }
}
