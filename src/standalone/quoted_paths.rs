//! `FROM 'file'`.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{DataFusionError, Result, internal_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectNamePart, VisitorMut};
use parking_lot::{Mutex, RwLock};

use crate::files::Files;
use crate::files::locate::location::signs_of_a_file;
use crate::files::options::Purpose;
use crate::hint::visit;
use crate::secrets::{public_url, without_secrets};

#[derive(Debug)]
pub(super) struct QuotedPaths {
    pub session: Weak<RwLock<SessionState>>,
    pub files: Files,
    /// DataFusion asks for any name it does not know, and does not say whether it was in quotes.
    pub statement: Mutex<String>,
    pub signed: Mutex<SignedUrls>,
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
        let is_quoted = self.statement.lock().contains(&format!("'{}'", name.replace('\'', "''")));
        // Any two signs, so that a folder never hides a table that is being created.
        let signed = self.signed.lock().0.get(name).cloned();
        if signed.is_none() && usize::from(is_quoted) + signs_of_a_file(name) < 2 {
            return Ok(None);
        }
        let state = self.session.upgrade().map(|state| state.read().clone());
        let state = state.ok_or_else(|| internal_datafusion_err!("no session"))?;
        let path = signed.as_deref().unwrap_or(name);
        self.files.read(&state, path, path, Purpose::Sql).await.map(Some)
    }
}
