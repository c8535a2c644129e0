//! `FROM 'file'`.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SessionState;
use parking_lot::{Mutex, RwLock};

use crate::files::Files;
use crate::files::locate::location::signs_of_a_file;
use crate::files::options::Purpose;

#[derive(Debug)]
pub(super) struct QuotedPaths {
    pub session: Weak<RwLock<SessionState>>,
    pub files: Files,
    /// DataFusion asks for any name it does not know, and does not say whether it was in quotes.
    pub statement: Mutex<String>,
}

#[async_trait]
impl UrlTableFactory for QuotedPaths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let is_quoted = self.statement.lock().contains(&format!("'{}'", name.replace('\'', "''")));
        // Any two signs, so that a folder never hides a table that is being created.
        if usize::from(is_quoted) + signs_of_a_file(name) < 2 {
            return Ok(None);
        }
        let state = self.session.upgrade().map(|state| state.read().clone());
        let state = state.ok_or_else(|| internal_datafusion_err!("no session"))?;
        self.files.read(&state, name, name, Purpose::Sql).await.map(Some)
    }
}
