//! The batches that a join's tasks send to `merge`. A shuffle has one schema, so three kinds of
//! message share the join's output columns and three more:
//!
//! ```text
//! kind                                   __route    __row                   __matches
//! finished: a row of the output          anything   NULL                    NULL
//! carried: a preserved build row         0          its number              NULL
//! report: a piece of a task's bitmap     0          its first row's number  the bits
//! ```
//!
//! The shuffle hashes `__route`, so all carried rows and reports reach the same partition, while
//! finished rows are spread over all.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, RecordBatch, UInt64Array, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{filter_record_batch, is_null};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;

use crate::exec::batch_of;

const ROUTE: &str = "__route";
/// Keeps a batch of reports far below the size of a network message.
const BITS_PER_REPORT: usize = 1 << 12;
const REPORTS_PER_BATCH: usize = 1 << 10;

/// The column to shuffle by, after those of the join's `output`.
pub(crate) fn route_column(output: &Schema) -> PhysicalExprRef {
    Arc::new(Column::new(ROUTE, output.fields().len()))
}

#[derive(Clone, Debug)]
pub(crate) struct Messages {
    output: SchemaRef,
    schema: SchemaRef,
}

impl Messages {
    pub fn new(output: &SchemaRef) -> Self {
        let nullable = output.fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let fields = nullable.chain([
            Field::new(ROUTE, DataType::UInt64, false),
            Field::new("__row", DataType::UInt64, true),
            Field::new("__matches", DataType::Binary, true),
        ]);
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self { output: Arc::clone(output), schema }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn finished(&self, rows: &RecordBatch, route: u64) -> Result<RecordBatch> {
        let places = UInt64Array::new_null(rows.num_rows());
        self.batch(rows.columns(), route, places, BinaryArray::new_null(rows.num_rows()))
    }

    pub fn carried(&self, rows: &RecordBatch, first_row: usize) -> Result<RecordBatch> {
        let places = (first_row as u64..).take(rows.num_rows()).collect();
        self.batch(rows.columns(), 0, places, BinaryArray::new_null(rows.num_rows()))
    }

    /// Cuts a task's bitmap into reports. Pieces without a match are left out.
    pub fn reports(&self, matched: &BooleanBuffer) -> impl Iterator<Item = Result<RecordBatch>> {
        let run = |start: usize| matched.slice(start, BITS_PER_REPORT.min(matched.len() - start));
        let span = BITS_PER_REPORT * REPORTS_PER_BATCH;
        (0..matched.len()).step_by(span).map(move |first| {
            let starts = (first..matched.len().min(first + span)).step_by(BITS_PER_REPORT);
            let starts: Vec<usize> = starts.filter(|&start| run(start).has_true()).collect();
            let bits = starts.iter().map(|&start| {
                let run = run(start);
                run.sliced()[..run.len().div_ceil(8)].to_vec()
            });
            let fields = self.output.fields().iter();
            let blank: Vec<ArrayRef> =
                fields.map(|field| new_null_array(field.data_type(), starts.len())).collect();
            let places = starts.iter().map(|&start| start as u64).collect();
            self.batch(&blank, 0, places, BinaryArray::from_iter_values(bits))
        })
    }

    fn batch(
        &self,
        columns: &[ArrayRef],
        route: u64,
        places: UInt64Array,
        matches: BinaryArray,
    ) -> Result<RecordBatch> {
        let routes = UInt64Array::from_value(route, places.len());
        let extra: [ArrayRef; 3] = [Arc::new(routes), Arc::new(places), Arc::new(matches)];
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), [columns, &extra].concat())?)
    }

    pub fn places<'a>(&self, batch: &'a RecordBatch) -> &'a UInt64Array {
        batch.column(self.output.fields().len() + 1).as_primitive::<UInt64Type>()
    }

    fn matches<'a>(&self, batch: &'a RecordBatch) -> &'a BinaryArray {
        batch.column(self.output.fields().len() + 2).as_binary()
    }

    /// The first row number and the bits of each report in a batch.
    pub fn reports_in<'a>(
        &self,
        batch: &'a RecordBatch,
    ) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        let (places, matches) = (self.places(batch), self.matches(batch));
        let rows = (0..batch.num_rows()).filter(|&row| matches.is_valid(row));
        rows.map(|row| (places.value(row) as usize, matches.value(row)))
    }

    pub fn finished_in(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        self.output_of(&filter_record_batch(batch, &is_null(self.places(batch))?)?)
    }

    /// The carried rows of a batch, still with the three extra columns.
    pub fn carried_in(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (places, matches) = (self.places(batch), self.matches(batch));
        let is_carried = |row| places.is_valid(row) && matches.is_null(row);
        let kept = BooleanBuffer::collect_bool(batch.num_rows(), is_carried);
        Ok(filter_record_batch(batch, &BooleanArray::from(kept))?)
    }

    pub fn output_of(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = batch.columns()[..self.output.fields().len()].to_vec();
        batch_of(&self.output, columns, batch.num_rows())
    }
}
