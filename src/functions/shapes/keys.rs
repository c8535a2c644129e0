//! The keys that the indexes read, as physical expressions.
//!
//! They are made anew wherever a join is planned, so they are no SQL functions and are never sent to
//! a cluster. A key fails on a row that the functions would fail on, which leaves that row to them.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef};

use super::columns::{self, Empty};
use super::sql::FROM_WKB;
use crate::support::arguments;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Form {
    /// The geometry as plain WKB.
    Plain(Empty),
    /// The same, for a function that takes only points.
    Point,
    /// An edge of its bounding box, widened by the radius if there is one.
    Edge { axis: usize, is_upper: bool, empty: Empty },
}

impl Form {
    pub fn of(
        self,
        geometry: &PhysicalExprRef,
        radius: Option<PhysicalExprRef>,
    ) -> PhysicalExprRef {
        // The key checks the bytes itself.
        let bytes = arguments(geometry, &FROM_WKB).map_or(geometry, |bytes| &bytes[0]);
        Arc::new(Key {
            form: self,
            inputs: [Arc::clone(bytes)].into_iter().chain(radius).collect(),
        })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Key {
    form: Form,
    inputs: Vec<PhysicalExprRef>,
}

impl PhysicalExpr for Key {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(if let Form::Edge { .. } = self.form { DataType::Float64 } else { DataType::BinaryView })
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let value = |input: &PhysicalExprRef| input.evaluate(batch)?.into_array(batch.num_rows());
        let mut arrays = self.inputs.iter().map(value).collect::<Result<Vec<_>>>()?;
        let empty = match self.form {
            Form::Plain(empty) | Form::Edge { empty, .. } => empty,
            Form::Point => {
                columns::points(&arrays[0], "ST_DistanceSphere").map(|_| Empty::IsNull)?
            }
        };
        arrays[0] = columns::without_empty(columns::plain(&arrays[0])?, empty)?;
        Ok(ColumnarValue::Array(match self.form {
            Form::Edge { axis, is_upper, .. } => columns::edges(&arrays, axis, is_upper),
            _ => arrays.swap_remove(0),
        }))
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        self.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<PhysicalExprRef>) -> Result<PhysicalExprRef> {
        Ok(Arc::new(Self { form: self.form, inputs }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?} of {}", self.form, self.inputs[0])
    }
}
