//! A session behind the `sqllogictest` crate's interface.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_broadcast_join::prelude::*;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner, TestError};

/// Before a query, this adds its warnings and join operators to the result, and sorts its rows.
const SHOW_JOINS: &str = "SHOW JOINS";

pub type Rows = Vec<Vec<String>>;

/// Set up as DataFusion sets up the sessions of its own sqllogictests.
pub fn stock_session() -> SessionContext {
    SessionContext::new_with_config(
        SessionConfig::new().with_target_partitions(4).with_information_schema(true),
    )
}

pub async fn run_file(path: &Path) -> Result<(), TestError> {
    let mut runner = Runner::new(Engine::connect);
    // `onlyif df55` keeps a record to one release of DataFusion.
    runner.add_label(&format!("df{}", &datafusion::DATAFUSION_VERSION[..2]));
    runner.run_file_async(path).await
}

pub struct Engine(SessionContext);

impl Engine {
    pub async fn connect() -> Result<Self> {
        Ok(Self(stock_session().enable_broadcast_join()))
    }
}

#[async_trait]
impl AsyncDB for Engine {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let shown = sql.strip_prefix(SHOW_JOINS);
        let (frame, warnings) =
            self.0.sql_with_hint_warnings(shown.unwrap_or(sql).trim_start()).await?;
        let (task, plan) = (Arc::new(frame.task_ctx()), frame.create_physical_plan().await?);
        let mut rows = as_text(&collect(Arc::clone(&plan), task).await?)?;
        let fields = plan.schema().fields().clone();
        if shown.is_some() {
            rows.sort();
            let notes = warnings.iter().map(ToString::to_string).chain(joins(&plan));
            rows.splice(0..0, notes.map(|note| vec![note]));
        } else if fields.is_empty() {
            return Ok(DBOutput::StatementComplete(0));
        }
        let types = fields.iter().map(|field| match field.data_type() {
            number if number.is_integer() => DefaultColumnType::Integer,
            number if number.is_numeric() => DefaultColumnType::FloatingPoint,
            _ => DefaultColumnType::Text,
        });
        Ok(DBOutput::Rows { types: types.collect(), rows })
    }

    async fn shutdown(&mut self) {}

    /// So that `onlyif` and `skipif` in files written for DataFusion keep their meaning.
    fn engine_name(&self) -> &str {
        "DataFusion"
    }
}

/// One line for each join operator, outermost first.
fn joins(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    let line = displayable(plan.as_ref()).one_line().to_string();
    let own = line.split(", projection=").next().filter(|_| plan.name().contains("Join"));
    own.map(|line| line.trim().to_string())
        .into_iter()
        .chain(plan.children().into_iter().flat_map(joins))
        .collect()
}

/// A last cell with several lines, such as a plan, continues in rows of its own.
pub fn as_text(batches: &[RecordBatch]) -> Result<Rows> {
    let mut rows = vec![];
    for batch in batches {
        for row in 0..batch.num_rows() {
            let mut cells = batch
                .columns()
                .iter()
                .map(|column| cell(column, row))
                .collect::<Result<Vec<_>>>()?;
            let lines = cells.pop_if(|last| last.contains('\n')).unwrap_or_default();
            rows.push(cells);
            rows.extend(
                lines.lines().filter(|line| !line.is_empty()).map(|line| vec![line.into()]),
            );
        }
    }
    Ok(rows)
}

fn cell(column: &dyn Array, row: usize) -> Result<String> {
    if column.slice(row, 1).logical_null_count() > 0 {
        return Ok("NULL".into());
    }
    let text = array_value_to_string(column, row)?;
    Ok(match (column.data_type(), text.parse::<f64>()) {
        // Twelve decimals hide the rounding that depends on the order of a sum.
        (DataType::Float32 | DataType::Float64, Ok(number)) if number.is_finite() => {
            format!("{number:.12}").parse().unwrap_or(number).to_string()
        }
        (number, _) if number.is_decimal() && text.contains('.') => {
            text.trim_end_matches('0').trim_end_matches('.').into()
        }
        _ if text.is_empty() => "(empty)".into(),
        _ => text,
    })
}
