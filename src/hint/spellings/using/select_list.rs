//! Respells the select list over merged columns: wildcards, bare names, and names that would clash.

use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, ObjectName, Select, SelectItem,
    SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, WildcardAdditionalOptions,
};

use super::{MergeColumns, Visible, only, quoted};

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

impl MergeColumns<'_> {
    /// `None` if DataFusion is to refuse it.
    pub(super) fn select_list(
        &self,
        select: &Select,
        columns: &[Visible],
    ) -> Option<Vec<SelectItem>> {
        use SelectItemQualifiedWildcardKind::ObjectName as Table;
        let mut items = vec![];
        for item in &select.projection {
            let respelled = match item {
                SelectItem::Wildcard(options) => Some(self.expanded(options, columns)?),
                SelectItem::QualifiedWildcard(Table(table), options) => {
                    let own = select.from.iter().flat_map(|from| self.of_table(table, from));
                    self.expanded(options, &Vec::from_iter(own)).filter(|all| !all.is_empty())
                }
                SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
                    let at = only(columns, &self.normalizer.normalize(name.clone()));
                    at.filter(|at| columns[*at].is_merged).map(|at| vec![columns[at].item()])
                }
                _ => None,
            };
            items.extend(respelled.unwrap_or_else(|| vec![item.clone()]));
        }
        for merged in columns.iter().filter(|own| own.is_merged) {
            self.rename_namesakes(merged, &mut items);
        }
        Some(items)
    }

    /// The columns that this table has itself, whether a join merges them or not.
    fn of_table(&self, name: &ObjectName, from: &TableWithJoins) -> Vec<Visible> {
        let is_of_table = |column: &Visible| {
            let table = name.0.iter().filter_map(|part| part.as_ident()).cloned();
            let written = Expr::CompoundIdentifier(table.chain([quoted(&column.name)]).collect());
            matches!(&column.value, Expr::CompoundIdentifier(own) if own.len() > name.0.len())
                && self.is_spelling_of(&written, &column.value)
        };
        let factors =
            [&from.relation].into_iter().chain(from.joins.iter().map(|own| &own.relation));
        let columns = factors.flat_map(|factor| match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                self.of_table(name, table_with_joins)
            }
            _ => self.known_columns(factor).unwrap_or_default(),
        });
        columns.filter(is_of_table).collect()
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

    /// DataFusion refuses a merged column twice, or beside a side's own that is or has its name.
    fn rename_namesakes(&self, merged: &Visible, items: &mut [SelectItem]) {
        let (name, own) = (&merged.name, merged.item());
        let Some(first) = items.iter().position(|item| *item == own) else { return };
        let is_computed = matches!(own, SelectItem::ExprWithAlias { .. });
        let mut taken = vec![];
        for (at, item) in items.iter_mut().enumerate().filter(|(at, _)| *at != first) {
            let numbered = format!("{name}_{}", at + 1);
            let (expr, alias) = match &*item {
                _ if *item == own => (&merged.value, numbered),
                _ if self.output_name(item).as_ref() != Some(name) => continue,
                // Beside the column `a.k` itself, the name "a.k" would count as taken.
                SelectItem::UnnamedExpr(expr) if self.is_spelling_of(expr, &merged.value) => {
                    (expr, numbered)
                }
                SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(_)) if is_computed => {
                    let written = expr.to_string().replace('"', "");
                    (expr, if taken.contains(&written) { numbered } else { written })
                }
                _ => continue,
            };
            taken.push(alias.clone());
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(&alias) };
        }
    }
}
