//! Hides a `UNIQUE` constraint on columns that may be NULL.
//!
//! Any number of rows may have NULL there. DataFusion still takes such columns to determine all
//! others, and drops those from a `GROUP BY`, a `DISTINCT` or an `ORDER BY`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{ScanArgs, ScanResult, Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Constraint, Constraints, Result, Statistics};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    Expr, LogicalPlan, TableProviderFilterPushDown, TableScanBuilder, TableType, WriteOp,
};
use datafusion::physical_plan::ExecutionPlan;

use crate::compat::Projection;

#[derive(Debug)]
struct WithConstraints(Arc<dyn TableProvider>, Constraints);

pub(super) fn without_nullable_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    // An `UPDATE` or a `DELETE` must find the table itself.
    if matches!(&plan, LogicalPlan::Dml(dml) if !matches!(dml.op, WriteOp::Insert(_) | WriteOp::Ctas))
    {
        return Ok(plan);
    }
    let mut has_changed = false;
    let corrected = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return if has_changed { node.recompute_schema().map(Transformed::yes) } else { Ok(Transformed::no(node)) };
        };
        let (schema, all) = (scan.source.schema(), scan.source.constraints().cloned().unwrap_or_default());
        let holds = |own: &&Constraint| {
            !matches!(own, Constraint::Unique(columns) if columns.iter().any(|&at| schema.field(at).is_nullable()))
        };
        let kept = Constraints::new_unverified(all.iter().filter(holds).cloned().collect());
        let Some(table) = source_as_provider(&scan.source).ok().filter(|_| kept != all) else {
            return Ok(Transformed::no(node));
        };
        has_changed = true;
        let source = provider_as_source(Arc::new(WithConstraints(table, kept)));
        let scan = TableScanBuilder::new(scan.table_name.clone(), source)
            .with_projection(scan.projection.clone())
            .with_filters(scan.filters.clone())
            .with_fetch(scan.fetch);
        Ok(Transformed::yes(LogicalPlan::TableScan(scan.build()?)))
    });
    corrected.data()
}

#[async_trait]
impl TableProvider for WithConstraints {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.1)
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    fn statistics(&self) -> Option<Statistics> {
        self.0.statistics()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.0.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Projection>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.scan(session, projection, filters, limit).await
    }

    async fn scan_with_args<'a>(
        &self,
        session: &dyn Session,
        args: ScanArgs<'a>,
    ) -> Result<ScanResult> {
        self.0.scan_with_args(session, args).await
    }
}
