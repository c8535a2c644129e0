//! Respells a query's `ORDER BY` over merged columns.

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, OrderByKind, Query, SelectItem, SetExpr, TableFactor,
};

use super::{MergeColumns, Visible, merges};
use crate::hint::spellings::tree::{for_each_own_expr, selecting, template};

impl MergeColumns<'_> {
    /// A key of `ORDER BY` that is the bare name of one output means that. All others read the `FROM`.
    /// Returns the merged columns that are no outputs.
    pub(super) fn query(&mut self, query: &mut Query) -> Result<Vec<Visible>> {
        let keys = match query.order_by.as_mut().map(|order| &mut order.kind) {
            Some(OrderByKind::Expressions(keys)) => &mut keys[..],
            _ => &mut [],
        };
        let select = match &mut *query.body {
            SetExpr::Select(select) => select,
            SetExpr::Query(in_brackets) => {
                let unselected = self.query(in_brackets)?;
                keys.iter_mut().for_each(|key| self.substitute(key, &unselected, true));
                return Ok(unselected);
            }
            _ => return Ok(vec![]),
        };
        let written =
            (!keys.is_empty() && select.from.iter_mut().any(merges)).then(|| select.clone());
        let mut columns = self.select(select)?;
        if columns.is_empty() {
            return Ok(columns);
        }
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
            written.iter().for_each(|own| self.resolve_aliases(&mut read, false, own, &columns));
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
            let others =
                template(&format!("* EXCLUDE ({})", hidden.join(", ")))?.parse_select_item()?;
            query.body = selecting(others, Some(with_keys))?.body;
        }
        columns.retain(|own| own.is_merged && !outputs.contains(&own.name));
        Ok(columns)
    }
}
