//! Where the bare name of a merged column means an output of that name: after `GROUP BY` or
//! `DISTINCT`, which may leave the column itself out of reach.
//!
//! ```text
//! SELECT b.k FROM a JOIN b USING (k) GROUP BY k                        groups by b.k
//! SELECT k + 1 AS k FROM a JOIN b USING (k) GROUP BY 1 HAVING k > 2    tests a.k + 1
//! ```

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, Query, Select, SelectItem, Visit, VisitMut, VisitorMut, visit_expressions,
};

use super::{MergeColumns, Parts, Visible};
use crate::hint::spellings::tree::for_each_own_expr;

fn expr_of(item: &SelectItem) -> Option<&Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

fn has_part(node: &impl Visit, test: impl Fn(&Expr) -> bool) -> bool {
    let visit =
        |part: &Expr| if test(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    visit_expressions(node, visit).is_break()
}

impl MergeColumns<'_> {
    fn is_bare(&self, expr: &Expr, name: &str) -> bool {
        matches!(expr, Expr::Identifier(own) if self.normalizer.normalize(own.clone()) == name)
    }

    fn is_aggregate(&self, expr: &Expr) -> bool {
        let Expr::Function(call) = expr else { return false };
        let name = call.name.to_string().to_lowercase();
        call.over.is_none() && self.state.aggregate_functions().contains_key(&name)
    }

    fn has_groups(&self, select: &Select) -> bool {
        !matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
            || has_part(&select.projection, |part| self.is_aggregate(part))
    }

    /// Lets a merged column stand for an equal one that is an output, if it is out of reach itself.
    pub(super) fn prefer_outputs(&self, select: &Select, columns: &mut [Visible]) {
        if select.distinct.is_none() && !self.has_groups(select) {
            return;
        }
        let outputs = self.select_list(select, columns).unwrap_or_default();
        let is_output = |value: &Expr| {
            outputs.iter().filter_map(expr_of).any(|own| self.is_spelling_of(own, value))
        };
        let is_key =
            |value: &Expr| has_part(&select.group_by, |part| self.is_spelling_of(part, value));
        for column in columns.iter_mut().filter(|own| !is_key(&own.value)) {
            let is_bare_key = has_part(&select.group_by, |part| self.is_bare(part, &column.name));
            let is_needed = |twin: &Expr| is_bare_key && !is_key(twin) || !is_output(&column.value);
            if let Some(twin) = column.twins.iter().find(|twin| is_output(twin) && is_needed(twin))
            {
                column.value = twin.clone();
            }
        }
    }

    /// Substitutes the merged columns themselves wherever they can be read, since an equal output
    /// may have another type.
    pub(super) fn substitute_where_in_reach(&self, select: &mut Select, columns: &[Visible]) {
        if !self.has_groups(select) {
            return self.substitute(&mut Parts(select), columns, true);
        }
        self.substitute(&mut select.projection, columns, true);
        self.substitute(&mut select.selection, columns, true);
        for clause in select.having.iter_mut().chain(&mut select.qualify) {
            let _ = for_each_own_expr(clause, |part| {
                if self.is_aggregate(part) {
                    self.substitute(part, columns, true);
                }
                Ok(())
            });
        }
    }

    /// Puts an output's expression in place of its name in a later clause of `select`, wherever the
    /// column cannot be meant. That holds too for a `QUALIFY` that would test no window.
    pub(super) fn resolve_aliases(
        &self,
        clause: &mut Expr,
        is_qualify: bool,
        select: &Select,
        columns: &[Visible],
    ) {
        let has_window = |expr: &Expr| {
            has_part(expr, |part| matches!(part, Expr::Function(call) if call.over.is_some()))
        };
        for item in &select.projection {
            let SelectItem::ExprWithAlias { expr, alias } = item else { continue };
            let name = self.normalizer.normalize(alias.clone());
            let Some(column) = columns.iter().find(|own| own.is_merged && own.name == name) else {
                continue;
            };
            let is_key =
                has_part(&select.group_by, |part| self.is_spelling_of(part, &column.value));
            if self.has_groups(select) && !is_key
                || is_qualify && has_window(expr) && !has_window(clause)
            {
                let _ =
                    clause.visit(&mut Alias { tables: self, name, expr, select, covers: vec![] });
            }
        }
    }
}

struct Alias<'a> {
    tables: &'a MergeColumns<'a>,
    name: String,
    expr: &'a Expr,
    select: &'a Select,
    /// For each enclosing node, whether it may read the column: an aggregate, a key of the groups,
    /// an output's expression or a subquery.
    covers: Vec<bool>,
}

impl VisitorMut for Alias<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.covers.push(true);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.covers.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Select { projection, group_by, .. } = self.select;
        let is_among = |keys: &[Expr]| keys.contains(expr);
        let is_key = matches!(group_by, GroupByExpr::Expressions(keys, _) if is_among(keys))
            || has_part(group_by, |part| match part {
                Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
                    sets.iter().any(|set| is_among(set))
                }
                _ => false,
            });
        let is_output = projection.iter().any(|item| expr_of(item) == Some(expr));
        self.covers.push(self.tables.is_aggregate(expr) || is_key || is_output);
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if self.tables.is_bare(expr, &self.name) && !self.covers.contains(&true) {
            *expr = Expr::Nested(Box::new(self.expr.clone()));
        }
        self.covers.pop();
        ControlFlow::Continue(())
    }
}
