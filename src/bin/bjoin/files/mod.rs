//! Files as tables: `--table`, `FROM 'file'` and a flow's sources.

mod arrow_lengths;
mod columnar;
mod encoding;
mod grid;
mod json;
mod listing;
mod location;
mod options;
mod reader;
mod subfolders;

use std::path::Path;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, TableReference, exec_datafusion_err, internal_datafusion_err};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::SessionContext;
use parking_lot::{Mutex, RwLock};

pub use encoding::{read_script, read_standard_input};
use listing::Listing;
use location::{Kind, Location};
use options::ReadOptions;
pub use options::{Purpose, READ_HELP, ReadOption};

use crate::failure::{catching, describe};

type Table = Arc<dyn TableProvider>;

/// Below this, text is read into memory: it takes no time, and the planner learns the row count.
const SMALL_BYTES: u64 = 1 << 20;

enum Opened {
    Read(Table),
    /// DataFusion's own reader gets it right.
    Listed(Listing),
}

#[derive(Debug)]
pub struct Files {
    session: Weak<RwLock<SessionState>>,
    options: Vec<ReadOption>,
    statement: Mutex<String>,
}

impl Files {
    pub fn new(context: &SessionContext, options: &[ReadOption]) -> Self {
        let statement = Mutex::default();
        Self { session: context.state_weak_ref(), options: options.to_vec(), statement }
    }

    /// DataFusion asks for any name it does not know, and does not say whether it was in quotes.
    pub fn set_statement(&self, sql: &str) {
        sql.clone_into(&mut self.statement.lock());
    }

    /// `name` picks the `--read` options.
    pub async fn read(&self, name: &str, path: &str, purpose: Purpose) -> Result<Table> {
        let table = async {
            let (options, path) = (ReadOptions::of(name, &self.options, purpose), path.to_owned());
            let opened = tokio::task::spawn_blocking(move || open(&path, options)).await;
            match opened.map_err(|_| exec_datafusion_err!("it is damaged"))?? {
                Opened::Read(table) => {
                    // A view refuses an INSERT, whose rows would never reach the file.
                    let rows = LogicalPlanBuilder::scan(
                        TableReference::bare(name),
                        provider_as_source(table),
                        None,
                    )?;
                    Ok(Arc::new(ViewTable::new(rows.build()?, None)) as Table)
                }
                Opened::Listed(listing) => {
                    let state = self.session.upgrade().map(|state| state.read().clone());
                    let state = state.ok_or_else(|| internal_datafusion_err!("no session"))?;
                    listing.into_table(&state).await
                }
            }
        };
        let table = catching(table).await;
        table.map_err(|cause| exec_datafusion_err!("cannot read {path}: {}", describe(&cause)))
    }
}

fn open(path: &str, options: ReadOptions) -> Result<Opened> {
    let location = Location::find(path, &options)?;
    match location.kind {
        Kind::Json => json::open(&location, &options),
        Kind::Parquet | Kind::Arrow => columnar::open(&location),
        _ => grid::open(&location, options),
    }
}

/// How many of two hold: the name has the form of a path, and something of that name exists.
pub fn signs_of_a_file(name: &str) -> usize {
    usize::from(name.contains(['.', '/', '*'])) + usize::from(Path::new(name).exists())
}

#[async_trait]
impl UrlTableFactory for Files {
    async fn try_new(&self, name: &str) -> Result<Option<Table>> {
        let is_quoted = self.statement.lock().contains(&format!("'{}'", name.replace('\'', "''")));
        // Any two signs, so that a folder never hides a table that is being created.
        match usize::from(is_quoted) + signs_of_a_file(name) {
            0 | 1 => Ok(None),
            _ => self.read(name, name, Purpose::Sql).await.map(Some),
        }
    }
}
