//! Takes the values of bound parameters, as `_parameters.py` has prepared them.

use datafusion_broadcast_join::front_end::Parameter;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyList, PyString, PyTuple};

pub fn parameter(value: &Bound<PyAny>) -> PyResult<Parameter> {
    Ok(if value.is_none() {
        Parameter::Null
    } else if value.is_instance_of::<PyBool>() {
        Parameter::Boolean(value.extract()?)
    } else if value.is_instance_of::<PyString>() {
        Parameter::Text(value.extract()?)
    } else if value.is_instance_of::<PyBytes>() {
        Parameter::Bytes(value.extract()?)
    } else if value.is_instance_of::<PyTuple>() {
        let (text, data_type) = value.extract()?;
        Parameter::Typed(text, data_type)
    } else if value.is_instance_of::<PyList>() {
        Parameter::List(value.try_iter()?.map(|item| parameter(&item?)).collect::<PyResult<_>>()?)
    } else {
        Parameter::Integer(value.extract()?)
    })
}
