//! Turns the summaries that an index gives for sets of matches into the partial states of
//! aggregates, in the types that DataFusion's accumulators use.
//!
//! `reduction::derivation` has decided how each aggregate is derived.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanArray, Int64Array, UInt64Array, make_array,
};
use datafusion::arrow::compute::{cast, nullif};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;

use crate::condition::SlotReader;
use crate::exec::reduction::derivation::Derivation;
use crate::exec::reduction::reducer::CompiledAggregate;
use crate::index::{PartialAggregates, Summary};
use crate::kernels::bits_where;

/// Returns the state columns for each set of matches. `inputs` gives the columns of the sets' probe
/// rows.
pub(crate) fn states_from_index(
    aggregate: &CompiledAggregate,
    partials: &PartialAggregates,
    inputs: SlotReader,
) -> Result<Vec<ArrayRef>> {
    let Some(Derivation::Summarised { summary, input, repeated, filter }) = &aggregate.derivation
    else {
        // The aggregate reads only the probe row, so one pair stands for the whole set.
        let (mut once, count) = (aggregate.groups_accumulator()?, partials.rows.len());
        aggregate.update(once.as_mut(), inputs, &Vec::from_iter(0..count), count)?;
        return once.state(EmitTo::All);
    };
    let input = input.map(|input| &partials.inputs[input]);
    let mut counts = input.and_then(|own| own.counts.as_ref()).unwrap_or(&partials.matches).clone();
    // The filter and then the argument are evaluated only on rows that still count, since what
    // comes before may guard them.
    let counted = |counts: &[i64]| bits_where(counts, |count| count > 0);
    if let Some(filter) = filter {
        let passes = filter.evaluate(inputs, &counted(&counts))?;
        counts.iter_mut().zip(&passes).for_each(|(count, passes)| *count *= i64::from(passes));
    }
    let mut columns = match repeated {
        Some(repeated) => {
            let values = repeated.compute_live(inputs, &counted(&counts))?;
            for (count, is_valid) in counts.iter_mut().zip(values.logical_nulls().iter().flatten())
            {
                *count *= i64::from(is_valid);
            }
            summary.of_repeated(&values, &counts)?
        }
        None => input.map(|own| own.columns.clone()).unwrap_or_default(),
    };
    // Without a value, the states of a count and of a variance have a count of zero. All others are
    // NULL.
    let has_nulls = !matches!(summary, Summary::Count | Summary::Moments) && counts.contains(&0);
    let is_empty = has_nulls.then(|| BooleanArray::new(!&counted(&counts), None));
    let fields = aggregate.function.state_fields()?;
    if fields.len() > columns.len() {
        let counts: ArrayRef = match fields[0].data_type() {
            DataType::Int64 => Arc::new(Int64Array::from(counts)),
            _ => Arc::new(UInt64Array::from_iter_values(counts.into_iter().map(|one| one as u64))),
        };
        columns.insert(0, counts);
    }
    let mut states = vec![];
    for (column, field) in columns.into_iter().zip(fields) {
        let column = as_state(column, field.data_type())?;
        states.push(match &is_empty {
            Some(is_empty) => nullif(&column, is_empty)?,
            None => column,
        });
    }
    Ok(states)
}

/// A sum of decimals may have more digits than its type allows, so it is relabelled and not cast.
fn as_state(column: ArrayRef, state: &DataType) -> Result<ArrayRef> {
    if column.data_type() == state || !state.is_decimal() {
        return Ok(cast(&column, state)?);
    }
    Ok(make_array(column.into_data().into_builder().data_type(state.clone()).build()?))
}
