//! `FROM 'file'`.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{
    DataFusionError, Result, TableReference, internal_datafusion_err, plan_err,
};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectNamePart, VisitorMut};
use parking_lot::{Mutex, RwLock};

use crate::files::Files;
use crate::files::locate::location::signs_of_a_file;
use crate::files::locate::version::version;
use crate::files::options::Purpose;
use crate::files::scan::listing::Table;
use crate::hint::visit;
use crate::secrets::{public_url, without_secrets};

#[derive(Debug)]
pub(super) struct QuotedPaths {
    pub session: Weak<RwLock<SessionState>>,
    pub files: Files,
    /// DataFusion asks for any name it does not know, and does not say whether it was in quotes.
    pub statement: Mutex<String>,
    pub signed: Mutex<SignedUrls>,
    /// The statement may be planned again, but a pipe can be read only once.
    pub opened: Mutex<HashMap<String, (Table, Option<u64>)>>,
    /// Names of tables as they were given, before they became lower case.
    pub spellings: Mutex<HashSet<String>>,
}

impl QuotedPaths {
    /// The paths that the statement has opened, each with its version.
    pub fn versions(&self) -> Vec<(String, Option<u64>)> {
        self.opened.lock().iter().map(|(path, (_, version))| (path.clone(), *version)).collect()
    }

    fn state(&self) -> Result<SessionState> {
        let state = self.session.upgrade().map(|state| state.read().clone());
        state.ok_or_else(|| internal_datafusion_err!("no session"))
    }
}

/// The statement's URLs that hold secrets, by the names that they have in its plan.
#[derive(Default)]
pub(super) struct SignedUrls(HashMap<String, String>);

impl std::fmt::Debug for SignedUrls {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.keys().fmt(f)
    }
}

impl SignedUrls {
    pub fn take_from(statement: &mut Statement) -> Result<Self> {
        if matches!(statement, Statement::CreateExternalTable(table) if without_secrets(&table.to_string()) != table.to_string())
        {
            return plan_err!(
                "an external table would show its URL's signature; use FROM 'URL' or --table"
            );
        }
        let mut urls = Self::default();
        visit(statement, &mut urls).break_value().map_or(Ok(urls), Err)
    }
}

impl VisitorMut for SignedUrls {
    type Break = DataFusionError;

    fn pre_visit_relation(&mut self, relation: &mut ObjectName) -> ControlFlow<DataFusionError> {
        if let [ObjectNamePart::Identifier(name)] = &mut relation.0[..]
            && public_url(&name.value) != name.value
        {
            let mut public = public_url(&name.value) + "?…";
            while self.0.get(&public).is_some_and(|other| *other != name.value) {
                public.push('…');
            }
            self.0.insert(public.clone(), std::mem::replace(&mut name.value, public));
        }
        ControlFlow::Continue(())
    }
}

#[async_trait]
impl UrlTableFactory for QuotedPaths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let lowercase = name.to_lowercase();
        if lowercase != name && self.spellings.lock().contains(name) {
            let tables = self.state()?.schema_for_ref(TableReference::bare(name))?;
            return tables.table(&lowercase).await;
        }
        let is_quoted = self.statement.lock().contains(&format!("'{}'", name.replace('\'', "''")));
        // Any two signs, so that a folder never hides a table that is being created.
        let signed = self.signed.lock().0.get(name).cloned();
        if signed.is_none() && usize::from(is_quoted) + signs_of_a_file(name) < 2 {
            return Ok(None);
        }
        let (state, path) = (self.state()?, signed.as_deref().unwrap_or(name));
        if let Some((table, _)) = self.opened.lock().get(path) {
            return Ok(Some(Arc::clone(table)));
        }
        // Only a view outlives its statement.
        let may_be_view = self.statement.lock().to_lowercase().contains("view");
        let version = if may_be_view { version(path, state.runtime_env()).await } else { None };
        let table = self.files.read(&state, path, path, Purpose::Sql).await?;
        self.opened.lock().insert(path.into(), (Arc::clone(&table), version));
        Ok(Some(table))
    }
}
