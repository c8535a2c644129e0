//! A table as far as it can be made without a session.

use std::sync::Arc;

use datafusion::common::{Column, Result, TableReference};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};

use super::listing::{Listing, Table};

pub enum Opened {
    Read(Table),
    /// DataFusion's own reader gets it right.
    Listed(Box<Listing>),
}

impl Opened {
    pub async fn into_table(self, name: &str, state: &SessionState) -> Result<Table> {
        let (table, conversions) = match self {
            Self::Read(table) => (table, vec![]),
            Self::Listed(listing) if listing.conversions.is_empty() => {
                return listing.table(state).await;
            }
            Self::Listed(listing) => (listing.table(state).await?, listing.conversions),
        };
        let mut rows =
            LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?;
        if !conversions.is_empty() {
            let converted =
                |column: Column| match conversions.iter().find(|(name, _)| *name == column.name) {
                    Some((own, function)) => function
                        .call(vec![column.into()])
                        .alias_qualified(Some(TableReference::bare(name)), own),
                    None => Expr::Column(column),
                };
            let columns: Vec<Expr> = rows.schema().columns().into_iter().map(converted).collect();
            rows = rows.project(columns)?;
        }
        // A view refuses an INSERT, whose rows would never reach the file.
        Ok(Arc::new(ViewTable::new(rows.build()?, None)))
    }
}
