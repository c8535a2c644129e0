//! Carries three facts to the physical rule: the memory pool's limit, the registered supports, and
//! the table names of the columns of recent joins.
//!
//! A physical rule is given only the plan and the settings, and neither holds these facts. So they
//! travel as a configuration extension that has no settings of its own.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Column, Result, config_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

use crate::functions::EditDistance;
use crate::support::{JoinSupport, Supports};

const REMEMBERED_JOINS: usize = 32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    /// The supports that were added. Edit distance is not among them, and is always there.
    added: Vec<Arc<dyn JoinSupport>>,
    /// The limit of the session's memory pool in bytes, as it was at registration.
    pub(super) pool_limit: Option<usize>,
    /// The input columns of the latest joins, the newest first. They serve messages only.
    joins: Arc<Mutex<VecDeque<Vec<Column>>>>,
}

impl Notes {
    pub fn record(runtime: Option<&RuntimeEnv>, config: &mut ConfigOptions) {
        let pool_limit = match runtime.map(|runtime| runtime.memory_pool.memory_limit()) {
            Some(MemoryLimit::Finite(bytes)) => Some(bytes),
            _ => None,
        };
        config.extensions.insert(Self { pool_limit, ..Self::of(config) });
    }

    pub fn add_support(support: Arc<dyn JoinSupport>, config: &mut ConfigOptions) {
        let mut notes = Self::of(config);
        notes.added.push(support);
        config.extensions.insert(notes);
    }

    /// The session's supports, for one join.
    pub fn supports(config: &ConfigOptions) -> Supports {
        let added = config.extensions.get::<Self>().into_iter().flat_map(|notes| &notes.added);
        added.cloned().fold(Supports::default().with(Arc::new(EditDistance)), Supports::with)
    }

    pub(super) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    pub(super) fn add_join(&self, columns: Vec<Column>) {
        let mut joins = self.joins.lock();
        joins.retain(|known| *known != columns);
        joins.push_front(columns);
        joins.truncate(REMEMBERED_JOINS);
    }

    /// The qualified column names of the latest join whose inputs have these plain names.
    pub(super) fn names(&self, left: &Schema, right: &Schema) -> Option<Arc<[String]>> {
        let plain = || left.fields().iter().chain(right.fields()).map(|field| field.name());
        let joins = self.joins.lock();
        let columns =
            joins.iter().find(|columns| columns.iter().map(|column| &column.name).eq(plain()))?;
        let name = |column: &Column| match &column.relation {
            Some(table) if !table.table().starts_with("__") => {
                format!("{}.{}", table.table(), column.name)
            }
            _ => column.name.clone(),
        };
        Some(columns.iter().map(name).collect())
    }
}

impl ConfigExtension for Notes {
    const PREFIX: &'static str = "broadcast_join_notes";
}

impl ExtensionOptions for Notes {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, _: &str, _: &str) -> Result<()> {
        config_err!("broadcast_join_notes has no settings")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![]
    }
}
