//! The physical plan of a query as text, on one machine or on a cluster.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::DataFrame;

/// With `analyze`, the query is run, and each operator shows its metrics.
pub async fn plan_text(frame: DataFrame, analyze: bool) -> Result<String> {
    #[cfg(feature = "ballista")]
    if let Some(text) = crate::distributed::plan_on_cluster(frame.clone(), analyze).await? {
        return Ok(text);
    }
    let plan = frame.create_physical_plan().await?;
    if !analyze {
        return Ok(displayable(plan.as_ref()).indent(false).to_string());
    }
    collect(Arc::clone(&plan), Arc::new(frame.task_ctx())).await?;
    Ok(DisplayableExecutionPlan::with_metrics(plan.as_ref()).indent(false).to_string())
}
