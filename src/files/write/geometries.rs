//! Writes geometries as WKT wherever rows become text.

use datafusion::arrow::datatypes::Schema;
use datafusion::execution::SendableRecordBatchStream;

#[cfg(not(feature = "shapes"))]
pub(crate) fn has_geometries(_: &Schema) -> bool {
    false
}

#[cfg(not(feature = "shapes"))]
#[doc(hidden)]
pub fn with_geometries_as_text(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    rows
}

#[cfg(feature = "shapes")]
pub(crate) fn has_geometries(schema: &Schema) -> bool {
    schema.fields().iter().any(|field| crate::functions::shapes::is_geometry(field))
}

#[cfg(feature = "shapes")]
#[doc(hidden)]
pub fn with_geometries_as_text(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    use std::sync::Arc;

    use datafusion::arrow::array::RecordBatch;
    use datafusion::arrow::datatypes::{DataType, Field};
    use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
    use futures::StreamExt;

    use crate::functions::shapes::{as_text, is_geometry};

    let old = rows.schema();
    if !has_geometries(&old) {
        return rows;
    }
    let fields = old.fields().iter().map(|field| match is_geometry(field) {
        true => Field::new(field.name(), DataType::Utf8View, true),
        false => Field::clone(field).with_nullable(true),
    });
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let new = Arc::clone(&schema);
    let rows = rows.map(move |batch| {
        let (_, mut columns, _) = batch?.into_parts();
        for (column, _) in columns.iter_mut().zip(old.fields()).filter(|(_, own)| is_geometry(own))
        {
            *column = as_text(column)?;
        }
        Ok(RecordBatch::try_new(Arc::clone(&new), columns)?)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, rows))
}
