//! Opens a table again when its files have changed, since their layout may have changed too.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, TableReference, exec_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::DataFrame;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::Standalone;
use super::statements::tokens;
use crate::failure::describe;
use crate::files::locate::version::version;
use crate::files::options::Purpose;
use crate::files::scan::listing::Table;

/// Paths, each with its version when it was opened.
type Versions = Vec<(String, Option<u64>)>;

/// A table or a view, with what it was made from. A view comes after those that it reads.
#[derive(Clone)]
pub(super) struct Definition {
    name: TableReference,
    /// Once the name stands for another, the definition is void.
    table: Weak<dyn TableProvider>,
    making: Making,
    /// Also those that it reads through other tables.
    files: Versions,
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
        let table = self.read_with(name.table(), path, Purpose::Sql, &[], options).await?;
        self.context.deregister_table(name.clone())?;
        self.context.register_table(name.clone(), Arc::clone(&table))?;
        self.remember(
            name,
            &table,
            Making::Read { path: path.into(), options: options.to_vec() },
            files,
        );
        Ok(())
    }

    /// Runs a plan, and remembers the view that it creates.
    pub(super) async fn execute(
        &self,
        state: SessionState,
        plan: LogicalPlan,
        sql: &str,
    ) -> Result<DataFrame> {
        let view = match &plan {
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) => view,
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                return self.context.execute_logical_plan(plan).await;
            }
            _ => return Ok(DataFrame::new(state, plan)),
        };
        let (name, mut files, mut read) =
            (view.name.clone(), self.paths.versions(), HashSet::new());
        view.input.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::TableScan(scan) => read.insert(scan.table_name.table().to_owned()),
                LogicalPlan::SubqueryAlias(alias) => read.insert(alias.alias.table().to_owned()),
                _ => false,
            };
            Ok(TreeNodeRecursion::Continue)
        })?;
        for under in self.definitions.lock().iter().filter(|own| read.contains(own.name.table())) {
            files.extend(under.files.iter().cloned());
        }
        files.sort();
        files.dedup();
        let frame = self.context.execute_logical_plan(plan).await?;
        let table = self.context.table_provider(name.clone()).await?;
        self.remember(name, &table, Making::View { sql: sql.into() }, files);
        Ok(frame)
    }

    fn remember(&self, name: TableReference, table: &Table, making: Making, files: Versions) {
        let mut definitions = self.definitions.lock();
        definitions.retain(|known| known.name != name && known.table.strong_count() > 0);
        definitions.push(Definition { name, table: Arc::downgrade(table), making, files });
    }

    fn words_of(&self, sql: &str) -> impl Iterator<Item = String> + use<> {
        tokens(sql, self.dialect()).0.into_iter().filter_map(|(token, _)| match token {
            Token::Word(word) => Some(word.value.to_lowercase()),
            Token::SingleQuotedString(text) => Some(text.to_lowercase()),
            _ => None,
        })
    }

    /// Renews what `sql` may read, oldest first, so that a view follows the tables under it.
    pub(super) async fn refresh(&self, sql: &str) -> Result<()> {
        let all = self.definitions.lock().clone();
        if all.iter().all(|own| own.files.is_empty()) {
            return Ok(());
        }
        let (mut words, mut needed) = (HashSet::<String>::from_iter(self.words_of(sql)), vec![]);
        for definition in all.iter().rev() {
            if words.contains(&definition.name.table().to_lowercase()) {
                if let Making::View { sql } = &definition.making {
                    words.extend(self.words_of(sql));
                }
                needed.push(definition);
            }
        }
        for definition in needed.into_iter().rev() {
            if self.is_stale(definition).await {
                self.renew(definition.clone()).await?;
            }
        }
        let place = |own: &Definition| all.iter().position(|old| old.name == own.name);
        self.definitions.lock().sort_by_cached_key(place);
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
        for (path, known) in definition.files.iter().filter(|(_, known)| known.is_some()) {
            if version(path, &self.context.runtime_env())
                .await
                .is_some_and(|now| Some(now) != *known)
            {
                return true;
            }
        }
        false
    }

    async fn renew(&self, Definition { name, table, making, files }: Definition) -> Result<()> {
        let Some((schema, table_type)) =
            table.upgrade().map(|old| (old.schema(), old.table_type()))
        else {
            return Ok(());
        };
        let outcome = match &making {
            Making::Read { path, options } => self.register_path(name.clone(), path, options).await,
            Making::View { sql } => {
                self.definitions.lock().retain(|known| known.name != name);
                self.context.deregister_table(name.clone())?;
                self.sql_in_any_case(sql, &mut Default::default()).await.map(drop)
            }
        };
        if let Err(cause) = outcome {
            let cause = format!("the files of {name} have changed: {}", describe(&cause));
            let table: Table = Arc::new(Unreadable { schema, table_type, cause });
            self.context.deregister_table(name.clone())?;
            self.context.register_table(name.clone(), Arc::clone(&table))?;
            self.remember(name, &table, making, files);
        }
        Ok(())
    }
}

/// Stands for a table that could not be opened again, so that only reading it fails, and not dropping it.
#[derive(Debug)]
struct Unreadable {
    schema: SchemaRef,
    table_type: TableType,
    cause: String,
}

#[async_trait]
impl TableProvider for Unreadable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        self.table_type
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        exec_err!("{}", self.cause)
    }
}
