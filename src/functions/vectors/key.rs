//! The index's key: each vector as the bytes of its 32-bit floats.
//!
//! DataFusion casts the arguments of its vector functions to lists of 64-bit floats. The key reads
//! what is under that cast. It is a view, so lists of 32-bit floats are never copied.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::builder::make_view;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, GenericListArray, OffsetSizeTrait,
};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ScalarUDF, Signature, Volatility};
use datafusion::physical_expr::expressions::CastExpr;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::bounds::Floats;
use super::screen::Vectors;
use crate::functions::computed::function;
use crate::support::Sides;

static FLOAT_BYTES: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let signature = Signature::any(1, Volatility::Immutable);
    function("float_bytes(list)", "", signature, DataType::BinaryView, |lists| {
        float_bytes(&lists[0])
    })
});

/// The type of a list's elements.
pub(super) fn element_type(list: &PhysicalExprRef, sides: &Sides) -> Option<DataType> {
    match list.data_type(sides.schema()).ok()? {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(item.data_type().clone())
        }
        _ => None,
    }
}

/// The list of numbers that an argument is cast from, or else the argument.
pub(super) fn uncast<'a>(argument: &'a PhysicalExprRef, sides: &Sides) -> &'a PhysicalExprRef {
    let inner = argument.downcast_ref::<CastExpr>().map(CastExpr::expr);
    inner
        .filter(|inner| element_type(inner, sides).is_some_and(|own| own.is_numeric()))
        .unwrap_or(argument)
}

pub(super) fn key(list: &PhysicalExprRef, sides: &Sides) -> Option<PhysicalExprRef> {
    let (function, list) = (Arc::clone(&FLOAT_BYTES), vec![Arc::clone(list)]);
    Some(Arc::new(
        ScalarFunctionExpr::try_new(function, list, sides.schema(), Arc::default()).ok()?,
    ))
}

fn float_bytes(lists: &ArrayRef) -> Result<ArrayRef> {
    fn starts<O: OffsetSizeTrait>(lists: &GenericListArray<O>) -> (&ArrayRef, Vec<usize>) {
        (lists.values(), lists.offsets().iter().map(|start| start.as_usize()).collect())
    }
    let (values, starts) = match lists.data_type() {
        DataType::List(_) => starts(lists.as_list::<i32>()),
        DataType::LargeList(_) => starts(lists.as_list::<i64>()),
        DataType::FixedSizeList(_, size) => (
            lists.as_fixed_size_list().values(),
            (0..=lists.len()).map(|row| row * *size as usize).collect(),
        ),
        other => return exec_err!("a vector must be a list, and not {other}"),
    };
    let bytes = narrowed(&values.slice(starts[0], starts[lists.len()] - starts[0]))?;
    // The operator tries again with fewer rows.
    if i32::try_from(bytes.len()).is_err() {
        return exec_err!("the vectors of one batch take more than 2 GB");
    }
    let views = starts.windows(2).map(|ends| {
        let [start, end] = [ends[0], ends[1]].map(|at| (at - starts[0]) * size_of::<f32>());
        make_view(&bytes[start..end], 0, start as u32)
    });
    Ok(Arc::new(BinaryViewArray::try_new(
        views.collect(),
        vec![bytes.clone()],
        lists.logical_nulls(),
    )?))
}

/// A NULL becomes NaN, which leaves its vector to DataFusion's function. Only a zero becomes zero.
fn narrowed(values: &ArrayRef) -> Result<Buffer> {
    if let Some(floats) =
        values.as_primitive_opt::<Float32Type>().filter(|own| own.null_count() == 0)
    {
        return Ok(floats.values().inner().clone());
    }
    let wide = cast(values, &DataType::Float64)?;
    let narrow = |&value: &f64| match value as f32 {
        0.0 if value != 0.0 => f32::MIN_POSITIVE,
        narrow => narrow,
    };
    let mut floats = Vec::from_iter(wide.as_primitive::<Float64Type>().values().iter().map(narrow));
    for (float, is_valid) in floats.iter_mut().zip(wide.nulls().into_iter().flatten()) {
        *float = if is_valid { *float } else { f32::NAN };
    }
    Ok(Buffer::from_vec(floats))
}

impl Vectors for BinaryViewArray {
    #[inline(always)]
    fn get(&self, row: usize) -> &Floats {
        self.value(row).as_chunks().0
    }
}
