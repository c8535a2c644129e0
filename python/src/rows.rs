//! A planned query.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::prelude::DataFrame;
use datafusion_broadcast_join::front_end::{
    distinct_names, plan_text, printable, with_geometries_as_text,
};
use datafusion_broadcast_join::{Files, datafusion};
use futures::TryStreamExt;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::arrow_stream::give;
use crate::running::run;

#[pyclass(frozen, module = "bjoin._native")]
pub struct Rows(pub DataFrame);

/// Data frames want names that differ, so a repeated one gets `_2`.
fn with_distinct_names(schema: &Schema) -> SchemaRef {
    let fields = schema.fields().iter().zip(distinct_names(schema.fields()));
    let fields =
        fields.map(|(field, name)| field.as_ref().clone().with_name(name).with_nullable(true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

fn renamed(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let (_, columns, rows) = batch.into_parts();
    RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )
}

#[pymethods]
impl Rows {
    /// Computed as they are read.
    fn stream<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let mut rows = run(python, || self.0.clone().execute_stream())?;
        let schema = with_distinct_names(&rows.schema());
        let named = Arc::clone(&schema);
        let batches = std::iter::from_fn(move || {
            let next = Python::attach(|python| {
                run(python, || rows.try_next())
                    .map_err(|cause| ArrowError::ExternalError(cause.to_string().into()))
            });
            Some(next.transpose()?.and_then(|batch| renamed(batch, &named)))
        });
        give(python, RecordBatchIterator::new(batches, schema))
    }

    /// Computed at once, so that a failure is raised as ours and not as the reader's.
    fn collected<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let (schema, batches) = run(python, || async {
            let rows = self.0.clone().execute_stream().await?;
            Ok((with_distinct_names(&rows.schema()), rows.try_collect::<Vec<_>>().await?))
        })?;
        let named = Arc::clone(&schema);
        give(
            python,
            RecordBatchIterator::new(
                batches.into_iter().map(move |batch| renamed(batch, &named)),
                schema,
            ),
        )
    }

    /// The columns' names, and then the first rows as text.
    fn preview(&self, python: Python, most: usize) -> PyResult<Vec<Vec<String>>> {
        run(python, || async {
            let mut rows = with_geometries_as_text(self.0.clone().execute_stream().await?);
            let mut lines: Vec<Vec<String>> = vec![
                with_distinct_names(&rows.schema())
                    .fields()
                    .iter()
                    .map(|field| printable(field.name()).into())
                    .collect(),
            ];
            let options = FormatOptions::default().with_null("NULL");
            while lines.len() <= most
                && let Some(batch) = rows.try_next().await?
            {
                let columns = batch
                    .columns()
                    .iter()
                    .map(|column| ArrayFormatter::try_new(column, &options))
                    .collect::<Result<Vec<_>, _>>()?;
                for row in 0..batch.num_rows().min(most + 1 - lines.len()) {
                    lines.push(
                        columns
                            .iter()
                            .map(|column| {
                                column
                                    .value(row)
                                    .try_to_string()
                                    .map(|text| printable(&text).into())
                            })
                            .collect::<Result<_, _>>()?,
                    );
                }
            }
            Ok(lines)
        })
    }

    fn explain(&self, python: Python, analyze: bool) -> PyResult<String> {
        run(python, || plan_text(self.0.clone(), analyze))
    }

    fn write(&self, python: Python, path: &str) -> PyResult<()> {
        run(python, || async { Files::default().write(self.0.clone(), path).await })
    }
}
