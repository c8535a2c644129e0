//! Turns the samples of a side's key ranges into rows and back, so that they can travel from the
//! executors to the client as a query result.
//!
//! There is a sample for each axis, a pair of opposed inequalities in the condition. A sampled row
//! stands for `1 << thinning` rows of the input, and each task thins its sample at its own rate.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef, UInt32Type};
use datafusion::common::Result;

use crate::partition::{KeyRange, Sample};

pub(super) fn schema() -> SchemaRef {
    Arc::new(Schema::new(vec![
        Field::new("axis", DataType::UInt32, false),
        // NULL marks a row that only records one of the longest ranges.
        Field::new("thinning", DataType::UInt32, true),
        Field::new("start", DataType::Float64, false),
        Field::new("end", DataType::Float64, false),
    ]))
}

pub(super) fn to_rows(samples: &[Sample]) -> Result<RecordBatch> {
    let rows = || {
        samples.iter().zip(0u32..).flat_map(|(sample, axis)| {
            let usual = sample.rows.iter().map(move |row| (axis, Some(sample.thinning), row));
            usual.chain(sample.longest.values().map(move |row| (axis, None, row)))
        })
    };
    let columns: Vec<ArrayRef> = vec![
        Arc::new(UInt32Array::from_iter_values(rows().map(|row| row.0))),
        Arc::new(rows().map(|row| row.1).collect::<UInt32Array>()),
        Arc::new(Float64Array::from_iter_values(rows().map(|row| row.2.start))),
        Arc::new(Float64Array::from_iter_values(rows().map(|row| row.2.end))),
    ];
    Ok(RecordBatch::try_new(schema(), columns)?)
}

/// Merges the tasks' samples into one for each axis. All are thinned to the sparsest rate, so that
/// every sampled row has the same weight.
pub(super) fn from_rows(batches: &[RecordBatch], axes: usize) -> Vec<Sample> {
    let numbers =
        |batch: &RecordBatch, at: usize| batch.column(at).as_primitive::<UInt32Type>().clone();
    let thinnest = batches
        .iter()
        .flat_map(|batch| numbers(batch, 1).iter().flatten().max())
        .max()
        .unwrap_or(0);
    let mut samples = vec![Sample::default(); axes];
    for batch in batches {
        let [starts, ends] = [2, 3].map(|at| batch.column(at).as_primitive::<Float64Type>());
        for (row, (axis, thinning)) in
            numbers(batch, 0).values().iter().zip(&numbers(batch, 1)).enumerate()
        {
            let Some(sample) = samples.get_mut(*axis as usize) else { continue };
            let key_range = KeyRange { start: starts.value(row), end: ends.value(row) };
            match thinning {
                Some(thinning) if row.trailing_zeros() >= thinnest - thinning => {
                    sample.rows.push(key_range)
                }
                Some(_) => {}
                None => sample.add_length(key_range),
            }
        }
    }
    samples
}
