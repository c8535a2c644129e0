//! The numbers behind prefix sums: what each build row adds to a count or a sum, and the resulting
//! aggregates for each probe row.
//!
//! Only integers and decimals are summed. Their arithmetic wraps, as DataFusion's sums do, so the
//! difference of two prefix sums is right even if the prefix sums overflow. With floats, that
//! difference would lose digits.

use std::num::Wrapping;
use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Int64Type, UInt64Type,
};
use datafusion::common::{Result, internal_err};

use crate::kernels::{Workers, for_each_null};

/// A build key whose non-NULL values are counted, and also summed if `is_summed`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AggregateInput {
    pub key: usize,
    pub is_summed: bool,
}

/// A column of wrapping integers: the values of the build rows, their prefix sums, or the results
/// for the probe rows. `Wide` is for decimals.
#[derive(Clone)]
pub(crate) enum Integers {
    Narrow(Vec<i64>),
    Wide(Vec<i128>),
}

macro_rules! map_numbers {
    ($numbers:expr, $values:ident => $result:expr) => {
        match $numbers {
            Integers::Narrow($values) => Integers::Narrow($result),
            Integers::Wide($values) => Integers::Wide($result),
        }
    };
}

fn values_of<T: ArrowPrimitiveType>(
    chunks: &[ArrayRef],
    workers: &Workers,
) -> Result<Vec<T::Native>> {
    workers.concat(chunks.iter().map(|one| &one.as_primitive::<T>().values()[..]).collect())
}

impl Integers {
    #[inline(always)]
    pub fn at(&self, row: usize) -> i128 {
        match self {
            Self::Narrow(values) => values[row].into(),
            Self::Wide(values) => values[row],
        }
    }

    /// The values of a key, with zero for NULL.
    fn of(chunks: &[ArrayRef], workers: &Workers) -> Result<Self> {
        let mut numbers = match chunks[0].data_type() {
            DataType::Int64 => Self::Narrow(values_of::<Int64Type>(chunks, workers)?),
            DataType::UInt64 => Self::Narrow(
                values_of::<UInt64Type>(chunks, workers)?
                    .into_iter()
                    .map(|value| value as i64)
                    .collect(),
            ),
            DataType::Decimal128(..) => Self::Wide(values_of::<Decimal128Type>(chunks, workers)?),
            other => return internal_err!("a sum of {other} is not exact"),
        };
        for_each_null(chunks, |row| match &mut numbers {
            Self::Narrow(values) => values[row] = 0,
            Self::Wide(values) => values[row] = 0,
        });
        Ok(numbers)
    }

    /// The exclusive prefix sums of the values taken in `order`, followed by their total.
    pub fn prefix_sums(&self, order: &[u32], workers: &Workers) -> Result<Self> {
        Ok(map_numbers!(self, values => {
            // Row 0 is gathered once more only to make room for the total.
            let mut sums = workers.gather(values, &[order, &[0]])?;
            sums.iter_mut().fold(Wrapping(0), |before, sum| {
                before + Wrapping(std::mem::replace(sum, before.0))
            });
            sums
        }))
    }

    /// For each range, these prefix sums at its end less the prefix sums `starts` at its start.
    pub fn between(&self, starts: &Self, ranges: &[Range<u32>]) -> Self {
        map_numbers!(self, ends => {
            let less = |range: &Range<u32>| ends[range.end as usize].wrapping_sub(starts.at(range.start as usize) as _);
            ranges.iter().map(less).collect()
        })
    }

    pub fn add(&mut self, row: usize, number: i128) {
        match self {
            Self::Narrow(values) => values[row] = values[row].wrapping_add(number as i64),
            Self::Wide(values) => values[row] = values[row].wrapping_add(number),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Narrow(values) => size_of_val(values.as_slice()),
            Self::Wide(values) => size_of_val(values.as_slice()),
        }
    }
}

impl AggregateInput {
    /// What each row adds to the count, and what it adds to the sum. The first is `None` if no
    /// value is NULL, and the second if no sum is wanted.
    pub fn numbers(self, chunks: &[ArrayRef], workers: &Workers) -> Result<[Option<Integers>; 2]> {
        let mut counts = None;
        for_each_null(chunks, |row| {
            counts.get_or_insert_with(|| vec![1; chunks.iter().map(|chunk| chunk.len()).sum()])
                [row] = 0;
        });
        Ok([
            counts.map(Integers::Narrow),
            self.is_summed.then(|| Integers::of(chunks, workers)).transpose()?,
        ])
    }
}

/// For each probe row, the aggregates over the matches that an index has not given as candidates.
pub(crate) struct PartialAggregates {
    pub matches: Vec<i64>,
    /// The counts and then the sums of each aggregate input. Missing counts equal `matches`.
    pub numbers: Vec<Option<Integers>>,
    /// How many build rows had to be visited one by one.
    pub scanned: usize,
}

impl PartialAggregates {
    pub fn matches(&self) -> &[i64] {
        &self.matches
    }

    #[inline(always)]
    pub fn count(&self, weight: usize, row: usize) -> i64 {
        self.numbers[2 * weight].as_ref().map_or(self.matches[row], |counts| counts.at(row) as i64)
    }

    #[inline(always)]
    pub fn sum(&self, weight: usize, row: usize) -> i128 {
        self.numbers[2 * weight + 1].as_ref().map_or(0, |sums| sums.at(row))
    }
}
