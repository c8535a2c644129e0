//! Opens a table again when its files have changed, since their layout may have changed too.

use std::sync::{Arc, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::DataFrame;

use super::Standalone;
use crate::files::locate::version::version;
use crate::files::options::Purpose;
use crate::files::scan::listing::Table;

/// A table or a view, with what it was made from.
#[derive(Clone)]
pub(super) struct Definition {
    name: TableReference,
    /// Once the name stands for another, the definition is void.
    table: Weak<dyn TableProvider>,
    making: Making,
    /// The paths that it reads, also through other tables, each with its version then.
    files: Vec<(String, Option<u64>)>,
}

#[derive(Clone)]
enum Making {
    Read { path: String, options: Vec<String> },
    View { sql: String },
}

impl Standalone {
    /// Makes a table of a path, in place of any of that name.
    pub async fn register_path(
        &self,
        name: TableReference,
        path: &str,
        options: &[String],
    ) -> Result<()> {
        let files = vec![(path.into(), version(path, &self.context.runtime_env()).await)];
        let table = self.read_with(name.table(), path, Purpose::Sql, options).await?;
        self.context.deregister_table(name.clone())?;
        self.context.register_table(name.clone(), Arc::clone(&table))?;
        let making = Making::Read { path: path.into(), options: options.to_vec() };
        self.remember(name, &table, making, files);
        Ok(())
    }

    /// Runs a plan, and remembers the view that it creates.
    pub(super) async fn execute(&self, plan: LogicalPlan, sql: &str) -> Result<DataFrame> {
        let LogicalPlan::Ddl(DdlStatement::CreateView(view)) = &plan else {
            return self.context.execute_logical_plan(plan).await;
        };
        let (name, frame) = (view.name.clone(), self.context.execute_logical_plan(plan).await?);
        let table = self.context.table_provider(name.clone()).await?;
        let (mut files, text) = (self.paths.versions(), sql.to_lowercase());
        for under in
            self.definitions.lock().iter().filter(|it| it.name != name && it.is_named_in(&text))
        {
            files.extend(under.files.iter().cloned());
        }
        files.sort();
        files.dedup();
        self.remember(name, &table, Making::View { sql: sql.into() }, files);
        Ok(frame)
    }

    fn remember(
        &self,
        name: TableReference,
        table: &Table,
        making: Making,
        files: Vec<(String, Option<u64>)>,
    ) {
        let mut definitions = self.definitions.lock();
        let definition = Definition { name, table: Arc::downgrade(table), making, files };
        match definitions.iter_mut().find(|known| known.name == definition.name) {
            Some(known) => *known = definition,
            None => definitions.push(definition),
        }
    }

    /// Renews what `sql` may read, oldest first, so that a view follows the tables under it.
    pub(super) async fn refresh(&self, sql: &str) -> Result<()> {
        let (mut texts, mut needed) = (sql.to_lowercase(), vec![]);
        for definition in self.definitions.lock().iter().rev() {
            if definition.is_named_in(&texts) {
                if let Making::View { sql } = &definition.making {
                    texts += &sql.to_lowercase();
                }
                needed.push(definition.clone());
            }
        }
        for definition in needed.into_iter().rev() {
            if self.is_stale(&definition).await {
                self.renew(definition).await?;
            }
        }
        Ok(())
    }

    async fn is_stale(&self, definition: &Definition) -> bool {
        let current = self.context.table_provider(definition.name.clone()).await.ok();
        if !current
            .zip(definition.table.upgrade())
            .is_some_and(|(one, other)| Arc::ptr_eq(&one, &other))
        {
            return false;
        }
        for (path, known) in &definition.files {
            if known.is_some()
                && version(path, &self.context.runtime_env())
                    .await
                    .is_some_and(|now| Some(now) != *known)
            {
                return true;
            }
        }
        false
    }

    async fn renew(&self, Definition { name, making, .. }: Definition) -> Result<()> {
        match making {
            Making::Read { path, options } => self.register_path(name, &path, &options).await,
            Making::View { sql } => {
                let old = self.context.deregister_table(name.clone())?;
                let outcome = self.sql_in_any_case(&sql).await.map(drop);
                if let (Err(_), Some(old)) = (&outcome, old) {
                    self.context.register_table(name, old)?;
                }
                outcome
            }
        }
    }
}

impl Definition {
    /// A longer word that holds the name only costs a look at the files.
    fn is_named_in(&self, lowercase_sql: &str) -> bool {
        lowercase_sql.contains(&self.name.table().to_lowercase())
    }
}
