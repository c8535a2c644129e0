//! Arrow's C streams, in Python's capsules. This is the package's only `unsafe` code.
#![allow(unsafe_code)]

use std::ffi::CStr;

use datafusion_broadcast_join::datafusion::arrow::array::RecordBatchReader;
use datafusion_broadcast_join::datafusion::arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

const NAME: &CStr = c"arrow_array_stream";

/// There is no safe way to take Arrow's data from Python without copying it.
pub fn take(capsule: &Bound<PyCapsule>) -> PyResult<FFI_ArrowArrayStream> {
    let stream = capsule.pointer_checked(Some(NAME))?.cast::<FFI_ArrowArrayStream>();
    // SAFETY: by Arrow's protocol, a capsule of this name holds such a stream, which its consumer may move out.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr()) })
}

pub fn give(
    python: Python,
    rows: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<PyCapsule>> {
    PyCapsule::new_with_value(python, FFI_ArrowArrayStream::new(Box::new(rows)), NAME)
}
