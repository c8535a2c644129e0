//! Turns the counts and sums that an index gives for each probe row into the partial states of
//! aggregates, in the types that DataFusion's accumulators use.
//!
//! `reduction::prefix_sums` has decided how each aggregate is derived, as a [`FromPrefixSums`].
//! Sums are computed in 128 bits and then narrowed, so an integer sum wraps as DataFusion's does.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array, UInt64Array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, FieldRef, Int64Type, UInt64Type};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::EmitTo;

use crate::condition::{Formula, SlotReader};
use crate::exec::reduction::prefix_sums::{FromPrefixSums, State};
use crate::exec::reduction::reducer::CompiledAggregate;
use crate::index::PartialAggregates;
use crate::kernels::bits_where;

/// The states of an aggregate that reads only the probe row, one for each of `count` rows.
fn states_of_one_value(
    aggregate: &CompiledAggregate,
    count: usize,
    inputs: SlotReader,
) -> Result<Vec<ArrayRef>> {
    let compute = |formula: &Formula| formula.compute(inputs, count);
    let mut once = aggregate.function.create_groups_accumulator()?;
    let values = aggregate.arguments.iter().map(compute).collect::<Result<Vec<_>>>()?;
    let filter = aggregate.filter.as_ref().map(compute).transpose()?;
    let filter = filter.as_ref().and_then(|one| one.as_boolean_opt());
    once.update_batch(&values, &Vec::from_iter(0..count), filter, count)?;
    once.state(EmitTo::All)
}

/// Returns the state columns for `rows`, which are probe rows with at least one match. `inputs`
/// gives the columns of just those rows.
pub(crate) fn states_from_prefix_sums(
    aggregate: &CompiledAggregate,
    partials: &PartialAggregates,
    rows: &[u32],
    inputs: SlotReader,
) -> Result<Vec<ArrayRef>> {
    let Some(FromPrefixSums::Counted { states, weight, factor, filter }) =
        &aggregate.from_prefix_sums
    else {
        return states_of_one_value(aggregate, rows.len(), inputs);
    };
    let rows = || rows.iter().map(|&row| row as usize);
    let mut counts: Vec<i64> = rows()
        .map(|row| weight.map_or(partials.matches()[row], |weight| partials.count(weight, row)))
        .collect();
    // The filter and then the factor are evaluated only on rows that still count, since what comes
    // before may guard them.
    let counted = |counts: &[i64]| bits_where(counts, |count| count > 0);
    if let Some(filter) = filter {
        let passes = filter.evaluate(inputs, &counted(&counts))?;
        counts.iter_mut().zip(&passes).for_each(|(count, passes)| *count *= i64::from(passes));
    }
    let factor = factor.as_ref().map(|factor| factor.compute_live(inputs, &counted(&counts)));
    let factor = factor.transpose()?;
    if let Some(nulls) = factor.as_ref().and_then(|factor| factor.logical_nulls()) {
        counts.iter_mut().zip(&nulls).for_each(|(count, is_valid)| *count *= i64::from(is_valid));
    }
    let state = |(state, field): (&State, FieldRef)| {
        // Without a value to add, both states of an average are NULL.
        let has_nulls = states.contains(&State::Sum) && counts.contains(&0);
        let nulls = has_nulls.then(|| counted(&counts).into());
        let data_type = field.data_type();
        match (state, &factor) {
            (State::Count, _) => typed(counts.iter().map(|&count| count.into()), nulls, data_type),
            (State::Sum, None) => {
                typed(rows().map(|row| partials.sum(weight.unwrap_or(0), row)), nulls, data_type)
            }
            (State::Sum, Some(factor)) => {
                let both = integers(factor)?.into_iter().zip(&counts);
                typed(
                    both.map(|(factor, &count)| factor.wrapping_mul(count.into())),
                    nulls,
                    data_type,
                )
            }
        }
    };
    states.iter().zip(aggregate.function.state_fields()?).map(state).collect()
}

fn integers(array: &ArrayRef) -> Result<Vec<i128>> {
    Ok(match array.data_type() {
        DataType::Int64 => {
            array.as_primitive::<Int64Type>().values().iter().map(|&value| value.into()).collect()
        }
        DataType::UInt64 => {
            array.as_primitive::<UInt64Type>().values().iter().map(|&value| value.into()).collect()
        }
        DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().values().to_vec(),
        other => return internal_err!("a sum of {other} is not exact"),
    })
}

fn typed(
    numbers: impl Iterator<Item = i128>,
    nulls: Option<NullBuffer>,
    data_type: &DataType,
) -> Result<ArrayRef> {
    Ok(match data_type {
        DataType::Int64 => {
            Arc::new(Int64Array::new(numbers.map(|number| number as i64).collect(), nulls))
        }
        DataType::UInt64 => {
            Arc::new(UInt64Array::new(numbers.map(|number| number as u64).collect(), nulls))
        }
        DataType::Float64 => {
            Arc::new(Float64Array::new(numbers.map(|number| number as f64).collect(), nulls))
        }
        DataType::Decimal128(..) => Arc::new(
            Decimal128Array::new(numbers.collect(), nulls).with_data_type(data_type.clone()),
        ),
        other => return internal_err!("a sum of {other} is not exact"),
    })
}
