//! Runs a file with and without the extension, and compares the two record by record.

use std::error::Error;
use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err};
use datafusion::physical_plan::{ExecutionPlanProperties, collect, displayable};
use datafusion::prelude::SessionContext;
use datafusion_broadcast_join::prelude::*;
use futures::FutureExt;
use sqllogictest::{Condition, DefaultColumnType, Record, parse_file};

use crate::engine::{Rows, as_text, stock_session};

const RECORD_TIMEOUT: Duration = Duration::from_secs(20);
/// Where DataFusion's files write, relative to the working directory.
const SCRATCH: &str = "test_files/scratch";

#[derive(Default)]
pub struct Tally {
    files: usize,
    records: usize,
    run_without: usize,
    on_operator: usize,
    reordered: usize,
    pub different: usize,
}

impl Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { files, records, run_without, on_operator, reordered, different } = self;
        write!(
            f,
            "{files} files, {records} records, {run_without} of which run without the extension. \
             With it, {on_operator} of those run on the broadcast operator, \
             {reordered} give their rows in another permitted order, and {different} differ."
        )
    }
}

struct Outcome {
    plan: String,
    rows: Rows,
    /// The values that the query orders its rows by.
    order: Vec<String>,
}

async fn run(ctx: &SessionContext, sql: &str) -> Result<Outcome> {
    let outcome = async {
        let frame = ctx.sql(sql).await?;
        let (task, plan) = (Arc::new(frame.task_ctx()), frame.create_physical_plan().await?);
        let batches = collect(Arc::clone(&plan), task).await?;
        let mut order = vec![];
        if sql.to_lowercase().contains("order by")
            && plan.output_partitioning().partition_count() == 1
        {
            for (batch, key) in plan
                .output_ordering()
                .into_iter()
                .flatten()
                .take(1)
                .flat_map(|key| batches.iter().map(move |batch| (batch, key)))
            {
                let values = key.expr.evaluate(batch)?.into_array(batch.num_rows())?;
                order.extend(as_text(&[RecordBatch::try_from_iter([("", values)])?])?.concat());
            }
        }
        Ok(Outcome {
            plan: displayable(plan.as_ref()).indent(false).to_string(),
            rows: as_text(&batches)?,
            order,
        })
    };
    match tokio::time::timeout(RECORD_TIMEOUT, AssertUnwindSafe(outcome).catch_unwind()).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => exec_err!("panicked"),
        Err(_) => exec_err!("timed out"),
    }
}

async fn run_all(ctx: SessionContext, records: &[(String, String)]) -> Vec<Result<Outcome>> {
    _ = std::fs::remove_dir_all(SCRATCH);
    let mut outcomes = vec![];
    for (_, sql) in records {
        outcomes.push(run(&ctx, sql).await);
    }
    outcomes
}

/// The place and the SQL of each record that applies to DataFusion.
fn read_records(path: &Path) -> Result<Vec<(String, String)>, Box<dyn Error>> {
    let applies = |condition: &Condition| match condition {
        Condition::OnlyIf { label } => label == "DataFusion",
        Condition::SkipIf { label } => label != "DataFusion",
    };
    let records = parse_file::<DefaultColumnType>(path)?
        .into_iter()
        .take_while(|record| !matches!(record, Record::Halt { .. }));
    let records = records.filter_map(|record| match record {
        Record::Statement { loc, sql, conditions, .. }
        | Record::Query { loc, sql, conditions, .. } => {
            conditions.iter().all(applies).then(|| (format!("{}:{}", loc.file(), loc.line()), sql))
        }
        _ => None,
    });
    Ok(records.collect())
}

impl Tally {
    pub async fn add_file(&mut self, path: &Path) -> Result<(), Box<dyn Error>> {
        let records = read_records(path)?;
        let without = run_all(stock_session(), &records).await;
        let with = run_all(stock_session().enable_broadcast_join(), &records).await;
        self.files += 1;
        self.records += records.len();
        for (((place, sql), without), with) in records.iter().zip(without).zip(with) {
            let Ok(without) = without else { continue };
            self.run_without += 1;
            let difference = with
                .map_or_else(|error| Some(error.to_string()), |with| self.compare(without, with));
            if let Some(difference) = difference {
                self.different += 1;
                println!("{place}: {sql}\n  {difference}");
            }
        }
        Ok(())
    }

    fn compare(&mut self, mut without: Outcome, mut with: Outcome) -> Option<String> {
        let is_explain =
            with.plan.starts_with("ExplainExec") || with.plan.starts_with("AnalyzeExec");
        self.on_operator +=
            usize::from(!is_explain && with.plan.contains("BroadcastNestedLoopJoinExec"));
        // Under the same plan, only the query itself can make a difference, as `random()` does.
        if is_explain || with.rows == without.rows || with.plan == without.plan {
            return None;
        }
        if with.order != without.order && !with.order.is_empty() && !without.order.is_empty() {
            return Some(format!("ordered by {:?}, not {:?}", with.order, without.order));
        }
        with.rows.sort();
        without.rows.sort();
        self.reordered += usize::from(with.rows == without.rows);
        (with.rows != without.rows).then(|| format!("{:?}, not {:?}", with.rows, without.rows))
    }
}
